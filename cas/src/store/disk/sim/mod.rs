//! The real disk code on files that record and fail. It is crashed at every step, and made to fail
//! at every step.

mod image;
mod recording;
mod tests;
