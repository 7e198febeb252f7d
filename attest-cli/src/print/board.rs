//! Lines of progress with the time so far. A terminal has them redrawn, and anything else gets each as it changes.
//!
//! The cursor rests on an empty line below them. `indicatif` leaves it at the end of its last line, where the `^C`
//! of an interrupt wraps, so that one line would stay behind.

use std::{
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use console::{Term, style, truncate_str};
use parking_lot::Mutex;

use super::roughly;

const REDRAW: Duration = Duration::from_millis(100);
const SPINNER: [char; 4] = ['◐', '◓', '◑', '◒'];

/// A name, and what is to be said of it.
pub(crate) type Line = (String, String);

/// Its lines leave the terminal with the last handle.
#[derive(Clone)]
pub(crate) struct Board(Arc<Mutex<State>>);

struct State {
    /// `None` unless the lines can be redrawn.
    terminal: Option<Term>,
    start: Instant,
    lines: Vec<Line>,
    /// How many rows are on the terminal.
    drawn: usize,
    /// Without a terminal: the lines as they were last printed, when that was, and how long a change waits.
    printed: (Vec<Line>, Option<Instant>),
    pause: Duration,
}

impl Board {
    /// Without a terminal, changes are printed at most once in `pause`.
    pub(crate) fn new(pause: Duration) -> Self {
        let is_dumb = std::env::var("TERM").is_ok_and(|name| name == "dumb");
        let terminal = Some(Term::stderr()).filter(|term| term.is_term() && !is_dumb);
        let (is_live, start) = (terminal.is_some(), Instant::now());
        let board = Arc::new(Mutex::new(State {
            terminal,
            start,
            lines: Vec::new(),
            drawn: 0,
            printed: Default::default(),
            pause,
        }));
        if is_live {
            let board = Arc::downgrade(&board);
            thread::spawn(move || keep_drawing(&board));
        }
        Self(board)
    }

    pub(crate) fn show(&self, lines: Vec<Line>) {
        let mut state = self.0.lock();
        state.lines = lines;
        if state.terminal.is_none() && state.printed.1.is_none_or(|at| at.elapsed() >= state.pause) {
            state.print_changes();
        }
    }

    /// Lets `print` write above the lines.
    pub(crate) fn above<T>(&self, print: impl FnOnce() -> T) -> T {
        let mut state = self.0.lock();
        state.draw(&[]);
        print()
    }

    /// Takes the lines off a terminal, and prints how things ended in their place.
    pub(crate) fn end(&self, lines: Vec<Line>) {
        let mut state = self.0.lock();
        state.draw(&[]);
        (state.terminal, state.lines) = (None, lines);
        state.print_changes();
    }
}

fn keep_drawing(board: &Weak<Mutex<State>>) {
    for spinner in SPINNER.into_iter().cycle() {
        thread::sleep(REDRAW);
        let Some(board) = board.upgrade() else { return };
        let mut state = board.lock();
        let (seconds, width) =
            (state.start.elapsed().as_secs(), state.lines.iter().map(|it| it.0.chars().count()).max());
        let width = width.unwrap_or(0);
        let head =
            format!("{spinner} {}:{:02}:{:02} elapsed", seconds / 3600, seconds / 60 % 60, seconds % 60);
        let rows = state
            .lines
            .iter()
            .map(|(name, text)| format!("  {:width$}  {text}", style(name).for_stderr().bold()));
        let rows = Vec::from_iter([head].into_iter().chain(rows));
        state.draw(&rows);
    }
}

impl State {
    fn draw(&mut self, rows: &[String]) {
        let Some(terminal) = self.terminal.as_ref().filter(|_| self.drawn + rows.len() > 0) else { return };
        let (height, width) = terminal.size();
        let rows = &rows[..rows.len().min(usize::from(height).saturating_sub(1))];
        let mut text = format!("\r{}\x1b[J", "\x1b[A".repeat(self.drawn));
        rows.iter()
            .for_each(|row| text += &format!("{}\n", truncate_str(row, usize::from(width).max(2) - 1, "…")));
        drop(terminal.write_str(&text));
        self.drawn = rows.len();
    }

    fn print_changes(&mut self) {
        let (time, (before, at)) = (roughly(self.start.elapsed()), &mut self.printed);
        for (name, text) in self.lines.iter().filter(|line| !before.contains(line)) {
            note!("  [{time}] {name}: {text}");
            *at = Some(Instant::now());
        }
        before.clone_from(&self.lines);
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.draw(&[]);
    }
}
