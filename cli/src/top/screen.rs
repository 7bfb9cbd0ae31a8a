//! The terminal, taken over for as long as `top` runs.

use std::io::{IsTerminal, Read, stdin, stdout};

use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use tokio::sync::mpsc;
use unicode_width::UnicodeWidthChar;

use super::overview::ScreenRow;
use crate::error::CliResult;
use crate::output::{printable, write_raw};

/// Switch to the alternate screen and hide the cursor, and the reverse.
const ENTER: &str = "\x1b[?1049h\x1b[?25l";
const LEAVE: &str = "\x1b[?25h\x1b[?1049l";

/// Dropping it gives the terminal back as it was.
pub(super) struct Screen {
    modes: Termios,
    keys: mpsc::Receiver<u8>,
}

impl Screen {
    /// `None` unless both input and output are a terminal that can be drawn on.
    pub(super) fn open() -> Option<Self> {
        if !stdout().is_terminal() || std::env::var_os("TERM").is_some_and(|term| term == "dumb") {
            return None;
        }
        let modes = termios::tcgetattr(stdin()).ok()?;
        let mut unbuffered = modes.clone();
        // Without ISIG, Ctrl-Z cannot leave the shell with a terminal in this state.
        unbuffered.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
        unbuffered.special_codes[SpecialCodeIndex::VMIN] = 1;
        termios::tcsetattr(stdin(), OptionalActions::Now, &unbuffered).ok()?;
        let (pressed, keys) = mpsc::channel(16);
        std::thread::spawn(move || {
            stdin()
                .lock()
                .bytes()
                .map_while(Result::ok)
                .try_for_each(|key| pressed.blocking_send(key))
        });
        _ = write_raw(ENTER.as_bytes());
        Some(Self { modes, keys })
    }

    /// `None` once the terminal has gone.
    pub(super) async fn key(&mut self) -> Option<u8> {
        self.keys.recv().await
    }

    /// `lines` is told how many rows it has above the footer.
    pub(super) fn draw(
        &self,
        lines: impl FnOnce(usize) -> Vec<ScreenRow>,
        footer: &str,
    ) -> CliResult {
        let size = termios::tcgetwinsize(stdout()).ok().filter(|size| size.ws_row > 0);
        let (rows, columns) = size.map_or((24, 80), |it| (it.ws_row.into(), it.ws_col.into()));
        let mut text = String::from("\x1b[H");
        for line in lines(rows - 1).iter().take(rows - 1) {
            let style = if line.is_heading { "\x1b[1m" } else { "" };
            text += &format!("\x1b[2K{style}{}\x1b[m\n", clip(&line.text, columns));
        }
        let footer = printable(footer);
        text += &format!("\x1b[J\x1b[{rows}H\x1b[2m{}\x1b[m", clip(&footer, columns));
        write_raw(text.as_bytes())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = write_raw(LEAVE.as_bytes());
        _ = termios::tcsetattr(stdin(), OptionalActions::Now, &self.modes);
    }
}

fn clip(text: &str, columns: usize) -> &str {
    let mut width = 0;
    let overflow = text.char_indices().find(|(_, c)| {
        width += c.width().unwrap_or(0);
        width > columns
    });
    overflow.map_or(text, |(at, _)| &text[..at])
}
