//! What commands print, word for word. The snapshots lie beside these files.

mod settings;
mod verdicts;
mod waits;

use attest_testnet::{Net, Node, Ran, run};

/// What differs from run to run, or between versions of Nix, with what stands for it.
const BLANKS: [(&str, &str); 11] = [
    (r"/nix/store/[0-9a-z]{32}", "/nix/store/…"),
    (r"attest1_[\w-]{100,}", "CODE"),
    (r"[A-Za-z0-9+/]{43}=", "KEY"),
    (r"sha256:\w{52}", "HASH"),
    (r"12D3KooW\w+", "PEER"),
    (r"\b[0-9a-f]{12}\b", "ID"),
    (r"127\.[1-9]\d*\.\d+\.\d+(/tcp/|:)\d+", "HOST${1}PORT"),
    (r"127\.0\.0\.1:\d{5}", "HOST:PORT"),
    (r"(in|for) \d+ (s|h)( \d+ min)?\b", "$1 TIME"),
    (r"(?m)(builder for|Cannot build) '([^']*)'.*$", "Nix's error about $2"),
    (r"--name [\w-]+`", "--name HOST`"),
];

/// Commands with what they printed.
struct Transcript<'a> {
    net: &'a Net,
    text: String,
}

impl<'a> Transcript<'a> {
    fn new(net: &'a Net) -> Self {
        Self { net, text: String::new() }
    }

    /// Says what has happened before the next command.
    fn say(&mut self, what: &str) {
        self.text += &format!("# {what}\n");
    }

    fn run(&mut self, node: &Node, args: &[&str]) {
        self.add(&args.join(" "), &run(&mut node.command(args)));
    }

    /// Results come first, and then what went to stderr, behind a mark. Lines of progress are left out.
    fn add(&mut self, line: &str, ran: &Ran) {
        let mut results = Vec::from_iter(ran.stdout.lines());
        // Votes that differ come in the order of their hashes.
        results
            .chunk_by_mut(|a, b| {
                [a, b].iter().all(|it| ["  ≠", "  ✗"].iter().any(|mark| it.starts_with(mark)))
            })
            .for_each(<[_]>::sort);
        let notes = ran
            .stderr
            .lines()
            .filter(|line| !line.starts_with("  ["))
            .map(|line| format!("! {line}").trim_end().to_owned());
        let lines = [format!("$ attest {line}")]
            .into_iter()
            .chain(results.into_iter().map(str::to_owned))
            .chain(notes);
        self.text += &format!("{}\n[exit {}]\n\n", Vec::from_iter(lines).join("\n"), ran.code.unwrap());
    }

    #[track_caller]
    fn check(self, name: &str) {
        let text = self.text.replace(self.net.path().to_str().unwrap(), "/tmp/net");
        let mut settings = insta::Settings::clone_current();
        BLANKS.iter().for_each(|(pattern, blank)| settings.add_filter(pattern, *blank));
        settings.set_prepend_module_to_snapshot(false);
        settings.set_omit_expression(true);
        settings.bind(|| insta::assert_snapshot!(name, text));
    }
}
