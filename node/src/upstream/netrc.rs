//! Nix's `netrc-file`, read as curl reads it.

/// A user's name and password. It has no `Debug` and no `Display`, so that it cannot reach a log.
pub(crate) type Login = (String, String);

/// The login for a host. The `default` one is given only if `takes_default`.
pub(crate) fn login(netrc: &str, host: &str, takes_default: bool) -> Option<Login> {
    let (mut words, mut found) = (words(netrc).into_iter(), None);
    while let Some(word) = words.next() {
        match (word.to_lowercase().as_str(), &mut found) {
            ("machine" | "default", Some(_)) => break,
            ("machine", None) => {
                found = words.next().filter(|it| it.eq_ignore_ascii_case(host)).map(|_| Login::default())
            }
            ("default", None) => found = takes_default.then(Login::default),
            ("login", Some((user, _))) => *user = words.next()?,
            ("password", Some((_, password))) => *password = words.next()?,
            ("login" | "password" | "account", _) => drop(words.next()),
            _ => {}
        }
    }
    found.filter(|login| *login != Login::default())
}

/// Without comments and macros, and with quotes undone.
fn words(netrc: &str) -> Vec<String> {
    let (mut words, mut is_macro) = (Vec::<String>::new(), false);
    for line in netrc.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
        is_macro = line.starts_with("macdef ") || (is_macro && !line.is_empty());
        let mut letters = line.chars().filter(|_| !is_macro);
        while let Some(first) = letters.find(|letter| !letter.is_whitespace()) {
            let mut word = String::from_iter((first != '"').then_some(first));
            while let Some(letter) =
                letters.next().filter(|it| if first == '"' { *it != '"' } else { !it.is_whitespace() })
            {
                word.push(match (letter, first) {
                    ('\\', '"') => match letters.next() {
                        Some('n') => '\n',
                        Some('r') => '\r',
                        Some('t') => '\t',
                        other => other.unwrap_or('\\'),
                    },
                    _ => letter,
                });
            }
            words.push(word);
        }
    }
    words
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_host_gets_its_own_login_and_no_other() {
        let netrc = "# machine b login no\r\nmachine a login machine password default\nmacdef m\nmachine b login no\n\n\
            machine B\n  password \"two \\\"words\\\"\"\nmachine c login u password p#q\ndefault login any password thing";
        let of = |host, takes_default| {
            super::login(netrc, host, takes_default).map(|(user, word)| format!("{user}:{word}"))
        };
        assert_eq!(
            ["a", "b", "c", "d"].map(|host| of(host, true).unwrap()),
            ["machine:default", ":two \"words\"", "u:p#q", "any:thing"]
        );
        assert_eq!(of("d", false), None);
    }
}
