//! Putting the TOML reader's errors, which speak of Rust's types, into a user's words.

/// What is wrong at the byte `at` of `text`, given the reader's `message`.
pub(super) fn plainly(message: &str, text: &str, at: usize) -> String {
    let (before, rest) = text.split_at_checked(at).unwrap_or((text, ""));
    if rest.starts_with(['\u{a0}', '\u{200b}']) {
        return "a no-break or zero-width space; use a plain space".into();
    }
    if before.rsplit('\n').next().into_iter().chain([rest]).any(|text| text.trim_start().starts_with("```")) {
        return "this line is a Markdown fence, and no setting; remove it and the one at the end".into();
    }
    let setting = setting_before(before)
        .or_else(|| table_at(rest))
        .map_or("this".to_owned(), |name| format!("`{name}`"));
    let quoted = || message.split('`').skip(1).step_by(2);
    let reworded = match message.split([' ', ':']).take(2).collect::<Vec<_>>()[..] {
        ["unknown", "field"] => unknown_setting(quoted()),
        ["missing", "field"] => quoted().next().map(|name| format!("the setting `{name}` is missing")),
        ["unknown", "variant"] => {
            let choices = Vec::from_iter(quoted().skip(1).map(|name| format!("\"{name}\"")));
            Some(format!("{setting} takes {}", choices.join(" or ")))
        }
        ["invalid", "type" | "value" | "length"] => wrong_kind(message, &setting),
        ["wanted", _] => Some(format!("{setting} takes one word in quotes")),
        _ if message.contains("must be quoted") => {
            Some(format!("{setting} has text without quotes; put it in \"double quotes\""))
        }
        _ => None,
    };
    reworded.unwrap_or_else(|| message.to_owned())
}

/// The name of the setting whose value begins after this text, on the same line.
fn setting_before(text: &str) -> Option<&str> {
    let (left, _) = text.rsplit('\n').next()?.rsplit_once('=')?;
    Some(left.rsplit(['{', ',']).next()?.trim()).filter(|name| is_name(name))
}

/// The name of the table whose heading begins this text.
fn table_at(text: &str) -> Option<&str> {
    let (name, _) = text.strip_prefix('[')?.trim_start_matches('[').split_once(']')?;
    Some(name.trim()).filter(|name| is_name(name))
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
}

/// `names` are the one that was found, and then those that are known.
fn unknown_setting<'a>(mut names: impl Iterator<Item = &'a str>) -> Option<String> {
    let found = names.next()?;
    let known: Vec<&str> = names.collect();
    Some(match nearest(found, known.iter().copied()) {
        Some(meant) => format!("unknown setting `{found}`; did you mean `{meant}`?"),
        None => format!("unknown setting `{found}`; the settings here are {}", known.join(", ")),
    })
}

/// Rewords serde's "invalid type: FOUND, expected WANTED".
fn wrong_kind(message: &str, setting: &str) -> Option<String> {
    let (found, wanted) = message.rsplit_once(", expected ")?;
    let found = found.split_once("string \"").and_then(|(_, rest)| rest.strip_suffix('"')).map(str::trim);
    let unquoted = |fits: fn(&str) -> bool| {
        found.filter(|it| fits(it)).map(|it| format!("; write {it} without quotes")).unwrap_or_default()
    };
    let least = u8::from(wanted.contains("nonzero"));
    let number = |most: &str| {
        format!("a whole number from {least} {most}{}", unquoted(|it| it.parse::<u64>().is_ok()))
    };
    let kind = match wanted.rsplit(' ').next()? {
        "u16" => number("to 65535"),
        "u32" => number("to 4294967295"),
        "u64" | "usize" => number("up"),
        "boolean" => format!("true or false{}", unquoted(|it| it.parse::<bool>().is_ok())),
        "string" => "text in quotes".to_owned(),
        "sequence" => "a list, in square brackets or as [[tables]]".to_owned(),
        _ if wanted.starts_with("struct") || wanted.ends_with("map") => "a table of settings".to_owned(),
        _ => wanted.to_owned(),
    };
    Some(format!("{setting} takes {kind}"))
}

/// The candidate that `word` is most likely a typo of.
pub(crate) fn nearest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    candidates
        .map(|candidate| (strsim::damerau_levenshtein(&word, candidate), candidate))
        .filter(|(distance, candidate)| *distance <= 1 + candidate.len() / 4)
        .min()
        .map(|(_, candidate)| candidate)
}
