//! The Headrace queue engine.
