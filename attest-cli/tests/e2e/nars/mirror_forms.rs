//! A mirror is any HTTP cache that Nix can read, and cannot turn the node against its own network.

use std::{
    fs,
    net::TcpListener,
    path::{Path, PathBuf},
    process::Command,
};

use attest_testnet::{
    Namespace, Net, Nginx, NixVersion, Node, Package, WebReply, WebRequest, WebServer, run,
};

use crate::{fixtures::chains::pair, net};

/// `me:hunter2`.
const LOGIN: &str = "Basic bWU6aHVudGVyMg==";

/// A user who has accepted a package that only mirrors have, and a folder with a cache of it.
struct Scene {
    user: Node,
    builder: Node,
    package: Package,
    cache: PathBuf,
}

impl Scene {
    fn new(net: &Net) -> Self {
        let ((user, mut builder), package) = (pair(net), net.sample("words"));
        user.submit(&package).ok();
        builder.stop();
        user.attest(&["cache", "set-budget", "nar", "0"]).ok();
        let scene = Self { user, builder, package, cache: net.path().join("cache") };
        scene.publish(&scene.cache, "xz");
        scene
    }

    fn publish(&self, folder: &Path, compression: &str) {
        let to = format!("file://{}?compression={compression}", folder.display());
        self.builder.store.nix(&["copy", "--to", &to, &self.package.out]).ok();
    }

    /// The NAR, or else the node's reasons, with this as the only mirror.
    fn through(&self, mirror: &str) -> Result<(), String> {
        self.user.attest(&["mirror", "add", mirror]).ok();
        let answer = self.user.http("GET", self.user.narinfo(&self.package.out).unwrap().url());
        self.user.attest(&["mirror", "remove", mirror]).ok();
        if answer.body == self.builder.store.nar(&self.package.out) { Ok(()) } else { Err(answer.text()) }
    }

    /// A server of the cache, whose answers `change` may replace.
    fn serve(&self, change: impl Fn(&WebRequest, Vec<u8>) -> WebReply + Send + Sync + 'static) -> WebServer {
        let cache = self.cache.clone();
        WebServer::start(move |request| {
            let name = request.target.split('?').next().unwrap().rsplit('/').next().unwrap();
            let file =
                [cache.join(name), cache.join("nar").join(name)].iter().find_map(|it| fs::read(it).ok());
            file.map_or((404, Vec::new(), Vec::new()), |file| change(request, file))
        })
    }

    fn restart(&mut self, variables: &[(&str, &str)]) {
        self.user.stop();
        self.user.set_variables(variables);
        self.user.start();
    }
}

fn plain(_: &WebRequest, file: Vec<u8>) -> WebReply {
    (200, Vec::new(), file)
}

fn behind_a_login(request: &WebRequest, file: Vec<u8>) -> WebReply {
    if request.headers.get("authorization").is_some_and(|it| it == LOGIN) {
        plain(request, file)
    } else {
        (401, Vec::new(), Vec::new())
    }
}

fn with_url(file: Vec<u8>, base: &str) -> Vec<u8> {
    String::from_utf8(file.clone())
        .map_or(file, |text| text.replace("URL: ", &format!("URL: {base}/")).into())
}

#[test]
fn every_compression_that_nix_reads_is_read() {
    let net = net();
    let (scene, nginx) = (Scene::new(&net), Nginx::serve(&net.path().join("nginx")));
    for compression in ["br", "gzip", "lz4", "lzip", "lzma", "compress"] {
        scene.publish(&nginx.root().join(compression), compression);
        assert_eq!(scene.through(&format!("{}/{compression}", nginx.url())), Ok(()), "{compression}");
    }
    // Debian's Nix cannot write this one.
    let folder = nginx.root().join("lzop");
    scene.publish(&folder, "none");
    let script =
        "for nar in nar/*; do lzop <$nar >packed; mv packed $nar; done; sed -i 's/: none/: lzop/' *.narinfo";
    run(Command::new("sh").args(["-ec", script]).current_dir(folder)).ok();
    assert_eq!(scene.through(&format!("{}/lzop", nginx.url())), Ok(()));
    // Nix goes by the first bytes, so a cache may have the wrong name for years.
    let mislabelled = scene.serve(|_, file| {
        let text = String::from_utf8(file.clone());
        (200, Vec::new(), text.map_or(file, |text| text.replace("Compression: xz\n", "").into()))
    });
    assert_eq!(scene.through(&mislabelled.url()), Ok(()));
}

#[test]
fn encoded_answers_redirects_and_full_urls_are_followed() {
    let net = net();
    let scene = Scene::new(&net);
    for (encoding, script) in [("gzip", "gzip"), ("xz", "xz"), ("x-gzip, xz", "gzip | xz")] {
        let server = scene.serve(move |_, file| {
            let script = format!(
                "printf '{}' | {script}",
                String::from_iter(file.iter().map(|it| format!("\\{it:03o}")))
            );
            (
                200,
                vec![format!("Content-Encoding: {encoding}")],
                run(Command::new("sh").args(["-c", &script])).ok().bytes.clone(),
            )
        });
        assert_eq!(scene.through(&server.url()), Ok(()), "{encoding}");
    }
    let files = scene.serve(plain);
    let [first, second] = [files.url(), files.url()];
    let pointing = scene.serve(move |_, file| (200, Vec::new(), with_url(file, &first)));
    let redirecting = scene
        .serve(move |request, _| (302, vec![format!("Location: {second}{}", request.target)], Vec::new()));
    assert_eq!([&pointing, &redirecting].map(|it| scene.through(&it.url())), [Ok(()), Ok(())]);
    assert_eq!(files.requests().len(), 3);

    let local = format!("file://{}", scene.cache.display());
    let local = scene.serve(move |_, file| (200, Vec::new(), with_url(file, &local)));
    assert!(scene.through(&local.url()).unwrap_err().contains("no http or https URL"));
}

#[test]
fn a_login_goes_only_to_its_host_and_into_nothing_that_others_can_read() {
    let net = net();
    let mut scene = Scene::new(&net);
    let elsewhere = scene.serve(plain);
    let bucket = elsewhere.url();
    let private = scene.serve(move |request, file| match request.target.ends_with("narinfo") {
        true => behind_a_login(request, file),
        false => (307, vec![format!("Location: {bucket}{}", request.target)], Vec::new()),
    });
    assert!(scene.through(&private.url()).unwrap_err().contains("wants a login"));

    let with_login = format!("http://me:hunter2@{}", private.address());
    assert_eq!(scene.through(&with_login), Ok(()));
    assert!(scene.through(&private.url()).is_err(), "the login outlasted its mirror");
    let (user, key) = (&scene.user, net.cache("public-1", &[]).key().to_owned());
    let said = [
        &["mirror", "add", &with_login][..],
        &["trust", "cache", &with_login, &key],
        &["query", &scene.package.out],
        &["status", "--json"],
        &["doctor"],
        &["mirror", "add", "http://me:hunter2@"],
        &["trust", "remove", &key],
    ]
    .map(|args| user.attest(args))
    .map(|ran| ran.stdout + &ran.stderr);
    assert!(!(said.concat() + &user.log()).contains("hunter2"), "{said:?}");
    let holders = run(Command::new("find")
        .arg(user.home())
        .args("-type f -exec grep -q hunter2 {} ; -printf %P:%m".split(' ')));
    assert_eq!(holders.text(), "keys/logins.toml:600");
    user.attest(&["mirror", "remove", &private.url()]).ok();

    let netrc = net.path().join("netrc");
    user.store.configure(&format!("netrc-file = {}", netrc.display()));
    scene.restart(&[]);
    for entry in [format!("machine {}", private.address().ip()), "default".to_owned()] {
        fs::write(&netrc, format!("{entry} login me password hunter2\n")).unwrap();
        assert_eq!(scene.through(&private.url()), Ok(()));
    }
    let sent =
        Vec::from_iter(elsewhere.requests().into_iter().map(|it| it.headers.contains_key("authorization")));
    assert!(sent.len() >= 3 && !sent.contains(&true), "{sent:?}");
}

#[test]
fn nixs_certificates_are_believed_and_a_clients_certificate_is_shown() {
    let net = net();
    let mut scene = Scene::new(&net);
    let (open, closed) = (net.path().join("open"), net.path().join("closed"));
    let servers = [
        Nginx::serve_tls(&open, ""),
        Nginx::serve_tls(&closed, "ssl_verify_client on; ssl_client_certificate cert.pem;"),
    ];
    servers.iter().for_each(|server| scene.publish(server.root(), "xz"));
    assert!(scene.through(servers[0].url()).unwrap_err().contains("certificate"));

    let bundle = net.path().join("bundle.pem");
    fs::write(&bundle, [&open, &closed].map(|it| fs::read(it.join("cert.pem")).unwrap()).concat()).unwrap();
    scene.restart(&[("NIX_SSL_CERT_FILE", bundle.to_str().unwrap())]);
    assert_eq!(scene.through(servers[0].url()), Ok(()));
    assert!(scene.through(servers[1].url()).is_err());
    let identity = format!("?tls-certificate={0}/cert.pem&tls-private-key={0}/key.pem", closed.display());
    assert_eq!(scene.through(&format!("{}{identity}", servers[1].url())), Ok(()));

    let current = net.node("current").nix(NixVersion::Current).init();
    let trust = || current.attest(&["trust", "cache", servers[0].url(), net.node("any").init().key()]);
    current.store.configure(&format!("ssl-cert-file = {}", bundle.display()));
    assert!(!trust().ok().stderr.contains("certificate"));
}

#[test]
fn the_proxy_that_nix_would_use_is_used() {
    let net = net();
    let mut scene = Scene::new(&net);
    let (proxy, direct) = (scene.serve(plain), scene.serve(plain));
    let (http, socks, host) =
        (proxy.url(), format!("socks5h://{}", proxy.address()), direct.address().ip().to_string());
    let mut route = |variables: &[(&str, &str)]| {
        scene.restart(variables);
        let before = proxy.requests().len();
        assert_eq!(scene.through(&direct.url()), Ok(()));
        proxy.requests().get(before).map(|it| (it.target.starts_with("http://"), it.by_socks))
    };
    assert_eq!(route(&[("http_proxy", &http)]), Some((true, false)));
    assert_eq!(route(&[("ALL_PROXY", &socks)]), Some((false, true)));
    assert_eq!(route(&[("HTTP_PROXY", &http), ("https_proxy", &http)]), None);
    assert_eq!(route(&[("all_proxy", &socks), ("no_proxy", &format!("example.org, {host}"))]), None);
}

#[test]
fn a_cache_at_a_public_address_cannot_send_the_node_to_a_near_one() {
    let net = net();
    let (switch, words) = (Namespace::switch(), net.sample("words"));
    let host = switch.host(1);
    host.shell("ip address add 10.0.0.1/32 dev lo; ip address add 192.0.2.2/32 dev lo").ok();
    let redirect = r"location ~ ^/via/([^/]+)/(.*)$ { return 302 http://$1/inside/$2; }";
    let nginx = Nginx::serve_inside(&net.path().join("nginx"), &host, redirect);
    let mut node = net.node("solo").builder().inside(&host).init();
    node.trust(node.key());
    node.quorum(1);
    node.start();
    node.submit(&words).ok();
    node.attest(&["cache", "set-budget", "nar", "0"]).ok();
    let inside = nginx.root().join("inside");
    node.store.nix(&["copy", "--to", &format!("file://{}", inside.display()), &words.out]).ok();
    let name = format!("{}.narinfo", &words.out[11..43]);
    let fetch = |mirror: String| {
        node.attest(&["gc", "--older-than", "0s"]).ok();
        node.store.nix_store(&["--delete", &words.out]).ok();
        node.attest(&["mirror", "add", &mirror]).ok();
        let fetched = node.attest(&["fetch", &words.out]);
        node.attest(&["mirror", "remove", &mirror]).ok();
        fetched
    };
    let pointing_to = |target: &str| {
        let narinfo = with_url(fs::read(inside.join(&name)).unwrap(), &format!("http://{target}/inside"));
        fs::write(nginx.root().join(&name), narinfo).unwrap();
    };
    for near in ["127.0.0.1", "localhost", "10.0.0.1", "2130706433", "[::ffff:7f00:1]"] {
        pointing_to(near);
        fetch(nginx.url().to_owned()).fails().says("nearer than its own");
    }
    for near in ["localhost", "10.0.0.1"] {
        fetch(format!("{}/via/{near}", nginx.url())).fails().says("nearer than its own");
    }
    assert!(!nginx.requests().contains("GET /inside"), "{}", nginx.requests());

    pointing_to("192.0.2.2");
    fetch(nginx.url().to_owned()).ok();
    fetch("http://10.0.0.1/via/10.0.0.1".to_owned()).ok();
}

#[test]
fn a_failing_mirror_is_set_aside_and_an_error_has_each_sources_reason() {
    let net = net();
    let ((user, mut builder), packages) =
        (pair(&net), ["words", "self", "unreproducible"].map(|name| net.sample(name)));
    packages.iter().for_each(|package| _ = user.submit(package).ok());
    let failing = WebServer::start(|_| (503, Vec::new(), Vec::new()));
    let empty = WebServer::start(|_| (404, Vec::new(), Vec::new()));
    let off =
        format!("http://{}", TcpListener::bind((failing.address().ip(), 0)).unwrap().local_addr().unwrap());
    [failing.url(), empty.url(), off.clone()]
        .iter()
        .for_each(|url| _ = user.attest(&["mirror", "add", url]).ok());

    user.attest(&["fetch", &packages[0].out]).ok();
    let after_one = failing.requests().len();
    user.attest(&["fetch", &packages[1].out]).ok();
    assert_eq!((failing.requests().len(), empty.requests().len()), (after_one, 2));

    builder.stop();
    let reasons = [
        format!("{}: it answers with HTTP 503", failing.url()),
        format!("{}: it does not have", empty.url()),
        format!("{off}: it cannot be reached"),
    ];
    user.attest(&["fetch", &packages[2].out]).refuses(&reasons.each_ref().map(String::as_str));
}
