//! What the page's words mean. Each page ends in those that it uses, and a badge or a heading has its own as a title.

use maud::{Markup, html};

const TERMS: [(&str, &str); 41] = [
    ("accepted", "Enough operators got the same bytes, so this node gives them to Nix."),
    ("attested", "A builder ran the build, and signed what came out."),
    ("backlog", "Builds that this node runs when nobody has asked for any."),
    ("building", "A builder is at work on it."),
    (
        "content address",
        "The store path that an output has when it is named after its contents. It is also written $cas.",
    ),
    (
        "contradicted",
        "Two builds agree with each other and not with a cache, so the cache's bytes are withheld.",
    ),
    ("convicted", "The key signed two different histories, so none of its votes count."),
    ("derivation", "Nix's recipe for one build, in a .drv file."),
    ("differing", "The votes that count are not all for the same bytes, whether or not one result won."),
    ("disputed", "The results differ, and none is accepted."),
    ("dropped", "A newer revision came before this one was built, or its flake is no longer watched."),
    ("entries", "The signed statements in a log, such as builds, failures and retractions."),
    ("failed", "The build ran and ended in an error."),
    ("fetching", "The builder is getting the sources from whoever asked for the build."),
    ("following", "This node stores the key's log and passes it on, and does not count its votes."),
    ("held", "It is built, and the builder may not sign yet."),
    ("limited", "Only the first entries of this key's log count."),
    ("log as of", "When the signer last signed the time. Anything that it signed later may not be here yet."),
    ("NAR hash", "The hash of an output's files, as Nix packs them."),
    ("operator", "A person or an organisation. It has one vote, however many keys it has."),
    ("output", "A store path that a build makes."),
    ("peer", "Another node to which this one is connected. Being a peer earns no trust."),
    ("pending", "The votes agree so far, and are too few."),
    ("policy", "Whom this node believes. `attest trust show` prints it."),
    ("queued", "It waits for its turn at the builder."),
    ("quorum", "How many operators must get the same bytes. “2 of (a, b, c)” means any two of those three."),
    (
        "reproduced",
        "Two operators or more voted, and all for the same bytes. In a report, a second build here counts too.",
    ),
    ("request", "This node has asked builders to build something and sign the result."),
    ("retracted", "The signer has taken this vote back."),
    ("revision", "One state of a flake, such as a commit."),
    ("revoked", "The signer has ended this key."),
    ("rule", "The part of the policy that says whose votes count for an output, and how many it takes."),
    ("set aside", "The log may lack its end, so its votes support nothing until the rest has come."),
    ("signer", "A key that signs builds, each as one entry in its log."),
    ("source", "Its path is a hash of its contents, so it needs no vote."),
    ("stuck", "The builders have answered, and some output still has too few votes."),
    ("unknown", "No vote on it counts here."),
    ("verdict", "What the votes come to under this node's policy: accepted, disputed, pending or unknown."),
    ("vote", "A signer's word on the bytes that a build gave, or a cache's signature on them."),
    ("voting", "This key's builds count here."),
    ("waiting", "No builder is at work on it yet."),
];

pub(super) fn meaning(term: &str) -> Option<&'static str> {
    TERMS.iter().find(|(known, _)| known.eq_ignore_ascii_case(term)).map(|(_, meaning)| *meaning)
}

/// The terms that a reader of `body` meets.
pub(super) fn legend(body: &Markup) -> Markup {
    let shown = body.0.split('<').filter_map(|part| Some(part.split_once('>')?.1));
    let words = Vec::from_iter(
        shown.flat_map(|text| text.split(|c: char| !c.is_alphabetic())).filter(|it| !it.is_empty()),
    );
    let text = format!(" {} ", words.join(" ").to_lowercase());
    let is_used =
        |term: &str| ["", "s"].iter().any(|end| text.contains(&format!(" {}{end} ", term.to_lowercase())));
    let used = Vec::from_iter(TERMS.iter().filter(|(term, _)| is_used(term)));
    html! {
        @if !used.is_empty() {
            section #terms {
                h2 { "The words on this page" }
                dl { @for (term, meaning) in used { dt { (term) } dd { (prose(meaning)) } } }
            }
        }
    }
}

/// Text in which commands stand between backticks, as the node's messages have them.
pub(super) fn prose(text: &str) -> Markup {
    html! { @for (index, part) in text.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}
