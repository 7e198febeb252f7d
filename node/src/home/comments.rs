//! Adding to and removing from TOML lists, so that each comment stays with what it is about.
//!
//! `toml_edit` files the comment after an item under the next item, or under the list's end.

use toml_edit::{Array, ArrayOfTables, RawString, Table, Value};

/// Adds an item, on a line of its own if the list's end has one.
pub(crate) fn push(list: &mut Array, item: String) {
    let end = take_end(list);
    let Some((comments, outdent)) = end.rsplit_once('\n') else {
        list.push(item);
        return list.set_trailing(end);
    };
    let last = list.iter().last().map(|last| text(last.decor().prefix()));
    let indent = last.as_ref().and_then(|last| last.rsplit_once('\n')).map_or("  ", |(_, indent)| indent);
    list.push_formatted(Value::from(item).decorated(format!("{comments}\n{indent}"), ""));
    list.set_trailing_comma(true);
    list.set_trailing(format!("\n{outdent}"));
}

/// Removes items with the comments on their lines. Returns whether there were any.
pub(crate) fn remove(list: &mut Array, unwanted: impl Fn(&Value) -> bool) -> bool {
    let places: Vec<_> = list.iter().enumerate().filter(|(_, it)| unwanted(it)).map(|(at, _)| at).collect();
    for &at in places.iter().rev() {
        let end = take_end(list);
        list.set_trailing(&end);
        let before = text(list.remove(at).decor().prefix());
        match list.get_mut(at) {
            Some(next) => {
                let after = text(next.decor().prefix());
                next.decor_mut().set_prefix(close_gap(&before, &after).unwrap_or(before));
            }
            None => list.set_trailing(close_gap(&before, &end).unwrap_or(if before.contains('#') {
                before
            } else {
                end
            })),
        }
    }
    !places.is_empty()
}

/// Removes tables with the comments right above them. Returns whether there were any, and the
/// comments that stood apart from them and have no later table to go to.
pub(crate) fn remove_tables(tables: &mut ArrayOfTables, unwanted: impl Fn(&Table) -> bool) -> (bool, String) {
    let (before, mut orphans) = (tables.len(), String::new());
    for table in tables.iter_mut() {
        let above = text(table.decor().prefix());
        if unwanted(table) {
            let apart = above.rsplit_once("\n\n").map(|(apart, _)| apart).filter(|apart| apart.contains('#'));
            orphans.extend(apart.map(|apart| format!("{apart}\n")));
        } else if !orphans.is_empty() {
            table.decor_mut().set_prefix(std::mem::take(&mut orphans) + &above);
        }
    }
    tables.retain(|table| !unwanted(table));
    (tables.len() < before, orphans)
}

/// What stood on both sides of an item that ended its line, without that item's own comment.
fn close_gap(before: &str, after: &str) -> Option<String> {
    let (own, below) = after.split_once('\n')?;
    Some(format!("{}\n{below}", before.rsplit_once('\n').map_or(own, |(above, _)| above)))
}

/// Takes what follows the last item, which is that item's own unless a comma parts them.
fn take_end(list: &mut Array) -> String {
    let mut end = String::new();
    if let Some(last) = list.iter_mut().last() {
        end = text(last.decor().suffix());
        last.decor_mut().set_suffix("");
    }
    end + &text(Some(list.trailing()))
}

fn text(raw: Option<&RawString>) -> String {
    raw.and_then(RawString::as_str).unwrap_or_default().to_owned()
}
