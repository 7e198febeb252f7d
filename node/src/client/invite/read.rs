//! Reading an invite as it comes from a file, a chat or a mail.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::text;

use super::{Invite, PEERS, SIGNERS, code};
use crate::base::{files, limits};

impl Invite {
    /// Reads and checks an invite file.
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&files::read_text(path)?, &path.display().to_string())
    }

    /// Reads and checks each of a file, a pairing code or `-` for the standard input, and makes one invite of them.
    pub fn gather(sources: &[String]) -> Result<Self> {
        let one = |source: &String| match source.trim() {
            "-" => {
                let mut bytes = Vec::new();
                let mut input = std::io::Read::take(std::io::stdin(), limits::SETTINGS_BYTES + 1);
                std::io::Read::read_to_end(&mut input, &mut bytes).context("cannot read the input")?;
                ensure!(bytes.len() as u64 <= limits::SETTINGS_BYTES, "the input is too long for an invite");
                let text =
                    text::decode_file(&bytes).map_err(|error| files::locate("the input".as_ref(), &error))?;
                Self::parse(&text, "the input")
            }
            typed if code::is_among(typed) && !Path::new(source).exists() => Self::parse(typed, "the code"),
            _ => Self::read(Path::new(source)),
        };
        Self::merged(sources.iter().map(one))
    }

    /// `source` names the text in errors.
    pub(crate) fn parse(text: &str, source: &str) -> Result<Self> {
        let text = unfenced(text);
        let is_said = |line: &str| !line.trim().is_empty() && !line.trim().starts_with('#');
        ensure!(
            text.lines().any(is_said),
            "{source} is empty; `attest invite` prints an invite, and may have failed where it was run"
        );
        let invite: Self = match text::parse_toml(&text) {
            Ok(invite) => invite,
            Err(_) if code::is_among(&text) && !text.contains("[[signer]]") => {
                return Self::merged(code::read_all(&text));
            }
            Err(error) => bail!(files::locate(source.as_ref(), &error)),
        };
        ensure!(
            !invite.peers.is_empty() || !invite.signers.is_empty(),
            "{source} names no signer and no peer; it may be cut short, so copy all of it again"
        );
        Self::merged([Ok(invite)])
    }

    /// The highest quorum stands.
    fn merged(invites: impl IntoIterator<Item = Result<Self>>) -> Result<Self> {
        let (peers, signers, codes) = Default::default();
        let mut all = Self { _version: None, quorum: None, peers, signers, codes };
        for invite in invites {
            let Self { quorum, peers, mut signers, mut codes, .. } = invite?;
            all.quorum = all.quorum.max(quorum);
            all.signers.append(&mut signers);
            all.codes.append(&mut codes);
            for peer in peers {
                all.peers.extend((!all.peers.contains(&peer)).then_some(peer));
                ensure!(all.peers.len() <= PEERS, "the invite has over {PEERS} peers; ask for a smaller one");
            }
            ensure!(
                all.signers.len() <= SIGNERS,
                "the invite has over {SIGNERS} signers; ask for a smaller one"
            );
        }
        Ok(all)
    }
}

/// What stands inside Markdown's fences, if there are any. The other lines are left empty, so that an error still
/// names the right one.
fn unfenced(text: &str) -> String {
    let is_fence = |line: &str| {
        ["```", "~~~"].iter().any(|mark| {
            line.trim()
                .strip_prefix(mark)
                .is_some_and(|rest| !rest.contains(" attest") && !rest.trim_start_matches('`').contains('`'))
        })
    };
    // One fence alone is what a careless selection leaves.
    let are_paired = text.lines().filter(|line| is_fence(line)).count() > 1;
    let mut is_inside = !are_paired;
    let kept = text.lines().map(|line| {
        is_inside ^= are_paired && is_fence(line);
        if is_inside && !is_fence(line) { line } else { "" }
    });
    Vec::from_iter(kept).join("\n")
}
