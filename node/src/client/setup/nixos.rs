//! NixOS, where the module does what setup does elsewhere.

use std::path::Path;

use anyhow::{Context, Result};
use attest_protocol::{PublicKey, text};
use serde::Deserialize;

use super::{
    Choices,
    account::Account,
    caches::{self, Found},
    nix_settings::Installed,
    own_keys,
    survey::in_force,
};
use crate::{
    base::files,
    home::{Edit, Home},
    verdicts::TrustReport,
};

/// The module's `caches`.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Declared {
    #[serde(default)]
    cache: Vec<Row>,
}

#[derive(PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Row {
    url: String,
    key: PublicKey,
    operator: Option<String>,
    priority: Option<u32>,
}

/// On NixOS, the lines for `configuration.nix` and the warnings that go with them.
pub fn nixos_lines(home: &Home, choices: &Choices) -> Result<Option<(String, Vec<String>)>> {
    if !Path::new("/etc/NIXOS").exists() {
        return Ok(None);
    }
    let owner = Account::find()?;
    let nix = Installed::find(&owner, None)?;
    let (of_machine, of_user) = (nix.of_machine()?, nix.of_user()?);
    let (mut urls, mut keys) = in_force(&owner, true, &of_machine, &of_user);
    // Once the module is in force, the caches are in the policy and no longer in Nix's list.
    let known = home.policy().and_then(TrustReport::of_policy).map(|trust| trust.caches).unwrap_or_default();
    if let Ok(own) = home.identity() {
        urls.retain(|url| caches::base(url) != format!("http://{}", own.http));
        keys.retain(|key| *key != own.cache_key.to_string());
    }
    urls.retain(|url| known.iter().all(|cache| cache.url != caches::base(url)));
    let known_urls = known.iter().map(|cache| cache.url.as_str()).collect();
    let mut sorted = Found { urls, keys, known: known_urls, ..Found::default() }
        .sort(&of_machine, |key| own_keys::may_vote(key, &of_machine, "auto"));

    let mut lines =
        vec!["imports = [ attest.nixosModules.default ];".to_owned(), "services.attest = {".into()];
    lines.push("  enable = true;".into());
    lines.extend((owner.uid != 0).then(|| format!("  user = {};", quote(&owner.name))));
    lines.extend(choices.name.iter().map(|name| format!("  name = {};", quote(name))));
    lines.extend(["  setup = true;".into(), "  caches = [".into()]);
    let row = |url, key: &PublicKey, more: String| {
        format!("    {{ url = {}; key = \"{key}\";{more} }}", quote(url))
    };
    for cache in &known {
        lines.push(row(
            &cache.url,
            &cache.key,
            format!(" priority = {}; operator = {};", cache.priority, quote(&cache.operator)),
        ));
    }
    for (url, priority, voter) in sorted.rows(&sorted.voters) {
        lines.push(row(url, &voter.key, priority.map(|it| format!(" priority = {it};")).unwrap_or_default()));
    }
    lines.push("  ];".into());
    if !sorted.left.is_empty() {
        let left = Vec::from_iter(sorted.left.iter().map(|url| quote(url))).join(" ");
        lines.push(format!("  otherSubstituters = [ {left} ];"));
    }
    lines.push("};".into());
    if nix.overridden()?.contains(&"substituters") {
        sorted.warnings.push(
            "your own nix.conf sets substituters; take that out, or your Nix passes the node by".into(),
        );
    }
    Ok(Some((lines.join("\n"), sorted.warnings)))
}

impl Home {
    /// Gives the policy the caches that a TOML file declares, in place of those that it declared last
    /// time. The first time, it also trusts the own key and serves unconfirmed paths. All else in the
    /// policy stays the user's. It contacts nothing, so the NixOS module can run it at boot.
    pub fn declare_caches(&self, file: &Path) -> Result<()> {
        let parse = |path: &Path| {
            let text = files::read_text(path)?;
            let declared =
                text::parse_toml::<Declared>(&text).map_err(|error| files::locate(path, &error))?;
            anyhow::Ok((declared.cache, text))
        };
        let ((now, text), last) = (parse(file)?, self.path().join("declared-caches.toml"));
        let (before, mut edits) = match last.exists() {
            true => (parse(&last)?.0, Vec::new()),
            false => (
                Vec::new(),
                vec![Edit::Trust(self.identity()?.public_key, None), Edit::ServeUnconfirmed(true)],
            ),
        };
        let mut listed = TrustReport::of_policy(self.policy()?)?.caches;
        listed.retain(|cache| before.iter().any(|row| row.key.id() == cache.key.id() && !now.contains(row)));
        listed.sort_by_key(|cache| cache.key.id());
        listed.dedup_by_key(|cache| cache.key.id());
        edits.extend(listed.into_iter().map(|cache| Edit::Distrust(cache.key)));
        let add = |Row { url, key, operator, priority }| Edit::TrustCache { url, key, operator, priority };
        edits.extend(now.into_iter().map(add));
        self.edit(&edits).context("services.attest.caches cannot be applied")?;
        self.as_owner(|| files::replace(&last, text.as_bytes(), 0o644))
    }
}

/// A string of the Nix language.
fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace("${", "\\${"))
}
