//! The page, in a real browser.

use std::collections::HashSet;

use serde_json::json;

use super::{
    api,
    browser::Browser,
    escape, place,
    scene::{MARKUP, Scene, out},
    settled,
};
use crate::{easy_user, net};

#[test]
fn every_page_fits_a_desktop_and_a_phone_in_light_and_dark() {
    let net = net();
    let scene = Scene::new(&net);
    let (mut browser, mut backgrounds) = (Browser::start(&net, &scene.user), Vec::new());
    let output = place(&out("gnupg-2.4.5"));
    for (name, path, words) in [
        ("overview", "", "Reproducibility over time"),
        ("search", "outputs?q=lib&limit=12", "glibc-"),
        ("output", &output, "It begins in libgcrypt-1.10.3"),
        ("disputes", "disputes?limit=8", "alice, bob vs carol"),
        ("signers", "signers", "How often they agree"),
        ("queue", "queue", "not a builder"),
        ("failures", "failures", "failed at"),
        ("requests", "requests", "No request is open"),
    ] {
        browser.open(path);
        for (width, scheme) in [(1120, "light"), (1120, "dark"), (360, "light"), (360, "dark")] {
            browser.screen(width, scheme);
            let text = browser.read("document.body.innerText");
            assert!(text.as_str().unwrap().contains(words), "{name}: {text}");
            let explained = browser.each("#terms dt", "innerText");
            assert!(
                browser.each(".badge[title]", "innerText").iter().all(|it| explained.contains(it)),
                "{name}: {explained:?}"
            );
            assert_eq!(browser.each(".badge:not([title], .votes .badge)", "innerText"), [""; 0], "{name}");
            assert_eq!(browser.read("document.documentElement.scrollWidth"), width, "{name} is too wide");
            backgrounds.extend(browser.styles("body", "background-color"));
            browser.screenshot(&format!("{name}-{width}-{scheme}"));
        }
    }
    assert!(backgrounds.chunks(2).all(|pair| pair[0] != pair[1]), "{backgrounds:?}");

    browser.screen(1120, "light");
    browser.open(&output);
    let tops = browser.each(".result", "offsetTop");
    assert!(tops.len() == 2 && tops[0] == tops[1], "the results are not side by side: {tops:?}");
    let verdicts = browser.each(".dependencies .badge", "innerText");
    assert_eq!(verdicts, ["disputed", "pending", "accepted", "source", "unknown"]);
    let colours = browser.styles(".dependencies li", "border-left-color");
    assert_eq!(colours.iter().collect::<HashSet<_>>().len(), 4, "{colours:?}");
    browser.open("");
    assert!(browser.each(".chart rect.reproduced", "getBoundingClientRect().height > 10").len() >= 29);
    assert_eq!(browser.errors, [""; 0]);
}

#[test]
fn the_keyboard_alone_leads_from_a_search_to_an_output() {
    let net = net();
    let scene = Scene::new(&net);
    let mut browser = Browser::start(&net, &scene.user);
    let tab_to = |browser: &mut Browser, selector: &str| {
        let reached = (0..30).any(|_| {
            browser.tab();
            browser.each(&format!("{selector}:focus"), "tagName").len() == 1
        });
        assert!(reached, "no tab stop is {selector}");
        assert_eq!(browser.styles(":focus", "outline-style"), ["solid"]);
    };
    for (typed, name) in
        [("GTK+", "gtk+-3?a=b"), (&out("zlib-1.3.1.drv"), "zlib-1.3.1"), (&out("new-1"), "new-1")]
    {
        browser.open("");
        tab_to(&mut browser, "input");
        browser.type_in(typed);
        browser.enter();
        if !typed.starts_with('/') {
            tab_to(&mut browser, "main .name");
            browser.enter();
        }
        assert_eq!(browser.each("h1", "innerText"), [name]);
    }

    browser.open("outputs?q=glibc&limit=1");
    let first = browser.each("main .name", "innerText");
    tab_to(&mut browser, "[rel=next]");
    browser.enter();
    let second = browser.each("main .name", "innerText");
    assert!(second.len() == 1 && second != first && second[0].to_string().contains("glibc"), "{second:?}");
}

#[test]
fn markup_from_the_network_stays_text() {
    let net = net();
    let scene = Scene::new(&net);
    let mut browser = Browser::start(&net, &scene.user);
    let (output, typed) = (place(&out("markup-1.0")), format!("outputs?q={}", escape(MARKUP)));
    for path in ["", "outputs?q=markup", &typed, &output] {
        browser.open(path);
        let text = browser.read("document.body.textContent");
        assert!(text.as_str().unwrap().contains(MARKUP), "/{path}: {text}");
        assert!(!text.as_str().unwrap().contains(['\u{1b}', '\u{202e}']), "/{path}: {text}");
        assert_eq!(browser.each("script, i, [onerror]", "outerHTML"), [""; 0], "/{path}");
    }
    assert_eq!(browser.each("#description, pre", "textContent"), [MARKUP; 2]);
    assert_eq!(browser.errors, [""; 0]);

    // Should markup ever get through, the page's policy still lets no script run.
    let script = "document.createRange().createContextualFragment('<script>document.title = 1</script>')";
    browser.read(&format!("document.body.append({script})"));
    assert_eq!(browser.read("document.title"), json!("markup-1.0 · laptop · attest"));
}

#[test]
fn a_new_node_says_what_to_do_next() {
    let user = easy_user(&net(), "user");
    for (path, words) in [("", "trusts nobody"), ("", "attest submit"), ("signers", "attest trust add")] {
        let page = user.http("GET", path);
        assert!(page.status == 200 && page.text().contains(words), "/{path}: {}", page.text());
    }
}

#[test]
fn a_dispute_says_how_to_see_the_files_and_a_failed_build_is_found_by_its_name() {
    let Scene { user, .. } = &Scene::new(&net());
    let disputed = out("gnupg-2.4.5");
    for path in ["disputes", &place(&disputed)] {
        assert!(user.http("GET", path).text().contains(&format!("attest diff {disputed}")), "/{path}");
    }
    let failed = settled(user)["failures"][0]["drv"].as_str().unwrap().to_owned();
    let word = escape(&failed[45..49].to_uppercase());
    for path in ["failures".to_owned(), format!("failures?q={word}"), format!("outputs?q={word}")] {
        assert!(user.http("GET", &path).text().contains(&format!("attest log {failed}")), "/{path}");
    }
    assert_eq!(api(user, &format!("failures?q={}", &failed[11..43]))["items"][0]["drv"], failed);
    assert_eq!(api(user, "failures?q=no-such-name")["items"], json!([]));
}

#[test]
fn a_builder_that_trusts_nobody_is_no_error() {
    let mut builder = net().node("builder").builder().init();
    builder.start();
    let page = builder.http("GET", "").text();
    assert!(page.contains("builds for others") && !page.contains("notice bad"), "{page}");
    assert_eq!(api(&builder, "overview")["problems"], json!([]));
}
