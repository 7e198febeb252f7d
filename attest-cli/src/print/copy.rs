//! How the user's own copy of an output is shown.

use attest_node::reports::{CopyState, LocalCopy, OutputReport};
use attest_protocol::trust::Status;
use console::style;

pub(super) fn print_copy(result: &OutputReport, LocalCopy { link, path, state, .. }: &LocalCopy) {
    let is_accepted = result.status == Status::Accepted;
    let (mark, finding) = match state {
        CopyState::Matches if is_accepted => (style("✓").green(), "has the accepted bytes".to_owned()),
        CopyState::Matches => (style("-").dim(), "has the bytes of one of these votes".to_owned()),
        CopyState::Altered => (
            style("✗").red(),
            format!(
                "differs: its files were changed on this machine; `sudo nix-store --repair-path {path}` restores them"
            ),
        ),
        CopyState::Differs => {
            let right = if is_accepted { "the accepted bytes" } else { "every vote" };
            (style("✗").red(), format!("differs from {right}; `attest diff {link}` lists the files"))
        }
        CopyState::Absent => {
            (style("-").dim(), format!("is not on this machine; `attest fetch {path}` gets it"))
        }
        _ => (style("-").dim(), "has no vote to be compared with".to_owned()),
    };
    say!("  {mark} your copy at {link} {finding}");
}
