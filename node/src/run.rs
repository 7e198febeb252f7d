//! Putting a node together and running it.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use attest_protocol::SecretKey;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::{
    runtime::{self, Handle, Runtime},
    signal::unix::{Signal, SignalKind, signal},
    sync::{Notify, watch},
};

use crate::{
    base::{Metrics, blocking, files, systemd::notify},
    builder::{
        self, Builder,
        backlog::{self, Backlog},
        watch::Watches,
    },
    db::{self, Db},
    home::{Config, Home, Keys, Settings},
    logs::{self, Keeper, Logs, OwnLog},
    nars::{self, BuildArchive, Nars},
    network::Network,
    nix::{About, Nix},
    published::Publisher,
    requests::{self, Demand, Requests},
    serve::{
        BinaryCache, Reloader, StatusReader, binary_cache,
        control::{self, Control},
        http,
        peers::{self, Admission, FetchBack, Hosts, HostsHeard, Listener, Sync},
        starting, web,
    },
    upstream::Http,
    verdicts::{Catalog, Reporter, Sweeper, Voters},
};

/// How often the settings files are looked at. A control call looks at once.
const WATCH_EVERY: Duration = Duration::from_millis(200);
/// How long blocking work may take to end once its Nix processes have been stopped.
const STOP_WITHIN: Duration = Duration::from_secs(10);

enum End {
    Stop,
    Repair,
    /// It starts again, to take up settings that a running node cannot.
    Restart,
}

/// Runs the node of a home until SIGTERM or SIGINT.
pub fn run(home: &Home) -> Result<()> {
    home.become_owner()?;
    let _lock = home.lock()?;
    allow_more_files();
    let mut repair = false;
    loop {
        let nix = Nix::new(home.config()?.nix.store.as_deref())?;
        let about = nix.about()?;
        nix.open_store();
        let runtime = Runtime::new().context("cannot start threads")?;
        // Nix's requests get threads of their own, so they never wait behind peers' traffic.
        let http = runtime::Builder::new_multi_thread()
            .worker_threads(http::threads())
            .enable_all()
            .build()
            .context("cannot start threads")?;
        let end = runtime.block_on(serve(home, repair, nix.clone(), about, http.handle()));
        if matches!(end, Ok(End::Stop)) {
            tracing::info!("stopping");
            notify(&[NotifyState::Stopping]);
        }
        nix.stop();
        [http, runtime].into_iter().for_each(|runtime| runtime.shutdown_timeout(STOP_WITHIN));
        match end {
            Ok(End::Stop) => return Ok(()),
            Ok(End::Repair) => {}
            Ok(End::Restart) => {
                repair = false;
                continue;
            }
            // The marks say what a repair leaves out, and that is set aside until peers have returned it.
            Err(_) if !repair && db::suspicion().is_some() => {}
            Err(error) => return Err(error),
        }
        let damage = db::suspicion().map(|what| format!(" ({what})")).unwrap_or_default();
        tracing::warn!(
            "the database is damaged{damage}; repairing it, and keeping the old one as data/db.damaged-*"
        );
        repair = true;
    }
}

/// Opens the database, which may take long. `None` means that the node is to stop.
async fn open_database(
    home: &Home,
    config: &Config,
    repair: bool,
    signals: &mut [Signal; 3],
) -> Result<Option<Db>> {
    let ((state, work), ours) = (watch::channel("opening its database".to_owned()), home.clone());
    let open = blocking(move || {
        // It fails once the node has stopped waiting, and so ends the work.
        let watch = |text| Ok(state.send(text)?);
        if repair {
            logs::repair(&ours, &watch)?;
        }
        Db::open(&ours.data("db"), &watch)
    });
    let [terminate, interrupt, _] = signals;
    tokio::select! {
    db = open => db.map(Some),
    failed = starting::stand_in(home, config, work) => failed.map(|_| None),
    _ = terminate.recv() => Ok(None),
    _ = interrupt.recv() => Ok(None),
    }
}

async fn serve(home: &Home, repair: bool, nix: Nix, about: About, for_http: &Handle) -> Result<End> {
    let mut signals =
        [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?];
    let (config, policy, keys) = (home.config()?, home.policy_in_force()?, Keys::load(home)?);
    home.doubt_foreign_key(&config, &keys.signing)?;
    let (scratch, roots) = (home.data("tmp"), home.data("roots"));
    // A build that outlived a killed node may still be writing here.
    drop(files::remove_tree(&scratch));
    files::make_private(&scratch)?;

    let metrics = Arc::new(Metrics::new()?);
    let own_keys = home.retired_keys()?.iter().chain([&keys.signing]).map(SecretKey::public).collect();
    let Some(db) = open_database(home, &config, repair, &mut signals).await? else { return Ok(End::Stop) };
    let logs = Arc::new(Logs::new(home, db, metrics.clone(), policy, own_keys)?);
    tokio::spawn(logs.clone().watch_time());
    let (network, inbox) = Network::start(keys.network, &config, metrics.clone())?;
    let listener = for_http.spawn(http::bind(config.http.listen)).await??;
    let settings = Arc::new(Settings::new(config.clone()));
    let own = Arc::new(OwnLog::open(home, keys.signing, logs.clone(), network.clone(), settings.clone())?);
    tokio::spawn(own.clone().tend());
    let reloader = Arc::new(Reloader::new(home.clone(), settings.clone(), logs.clone(), network.clone()));

    let upstream = Arc::new(Http::new(&about.settings, home));
    let voters =
        Arc::new(Voters::new(logs.clone(), nix.clone(), settings.clone(), upstream.clone(), &metrics)?);
    let catalog = Arc::new(Catalog::new(logs.clone(), nix.clone(), voters.clone()));
    let reporter =
        Arc::new(Reporter::new(logs.clone(), nix.clone(), voters.clone(), catalog.clone(), metrics.clone()));
    let sweeper = Arc::new(Sweeper {
        home: home.clone(),
        nix: nix.clone(),
        logs: logs.clone(),
        catalog: catalog.clone(),
    });
    tokio::spawn(sweeper.clone().run());

    let archive = Arc::new(BuildArchive::open(home.data("kept"))?);
    let nars_parts = nars::Parts {
        logs: logs.clone(),
        nix: nix.clone(),
        catalog: catalog.clone(),
        voters: voters.clone(),
        archive: archive.clone(),
        network: network.clone(),
        http: upstream.clone(),
        settings: settings.clone(),
        metrics: metrics.clone(),
        scratch: scratch.clone(),
    };
    let nars = Arc::new(Nars::open(home.data("nars"), nars_parts)?);
    let demand = Arc::new(Demand::new(logs.clone(), nix.clone(), settings.clone()));
    // Before the builder, because this gives the disk cache its pins and its budget.
    let binary_cache = BinaryCache::start(binary_cache::Parts {
        logs: logs.clone(),
        catalog: catalog.clone(),
        voters: voters.clone(),
        nars: nars.clone(),
        demand: demand.clone(),
        settings: settings.clone(),
        metrics: metrics.clone(),
        key: keys.cache,
    })?;

    let builder_parts = || builder::Parts {
        logs: logs.clone(),
        own: own.clone(),
        nix: nix.clone(),
        about: about.clone(),
        nars: nars.clone(),
        voters: voters.clone(),
        archive: archive.clone(),
        network: network.clone(),
        settings: settings.clone(),
        metrics: metrics.clone(),
        roots: roots.clone(),
        scratch: scratch.clone(),
    };
    let builder = config.builder.enabled.then(|| Builder::start(builder_parts())).transpose()?;
    let backlog = Arc::new(Backlog::new(backlog::Parts {
        home: home.clone(),
        logs: logs.clone(),
        own: own.clone(),
        nix: nix.clone(),
        settings: settings.clone(),
    }));
    let watches = Arc::new(Watches::new(logs.clone(), home.data("reports")));
    if let Some(builder) = &builder {
        backlog.feed(builder.clone());
        tokio::spawn(watches.clone().run(builder.clone(), backlog.clone(), reporter.clone()));
    }
    let requests = Requests::start(requests::Parts {
        logs: logs.clone(),
        own: own.clone(),
        nix: nix.clone(),
        network: network.clone(),
        settings: settings.clone(),
        builder: builder.clone(),
        voters: voters.clone(),
        roots: roots.join("requests"),
        scratch: scratch.clone(),
    })?;

    tokio::spawn(demand.submit_through(requests.clone()));

    let hosts_heard = HostsHeard::new(None);
    let sync = Sync::start(logs.clone(), own.clone(), network.clone(), metrics.clone(), hosts_heard.clone());
    let hosts =
        Arc::new(Hosts::new(logs.clone(), sync.clone(), nars.clone(), upstream, settings.clone(), &metrics)?);
    tokio::spawn(hosts.clone().run(hosts_heard));
    FetchBack::start(logs.clone(), sync.clone(), hosts.clone());
    let (store, pins) = (nix.clone(), binary_cache.clone());
    let kept = move || Ok([store.hash_parts()?, pins.pinned()?].concat());
    Keeper::start(logs.clone(), settings.clone(), Box::new(kept))?;
    let publisher = Arc::new(Publisher {
        logs: logs.clone(),
        own: own.clone(),
        nix: nix.clone(),
        archive: archive.clone(),
        settings: settings.clone(),
        scratch,
        problem: Default::default(),
    });
    tokio::spawn(publisher.clone().run());
    let gossip = Listener {
        logs: logs.clone(),
        network: network.clone(),
        sync: sync.clone(),
        settings: settings.clone(),
    };
    tokio::spawn(gossip.run(inbox.gossip));
    let admission = Admission {
        network: network.clone(),
        logs: logs.clone(),
        settings: settings.clone(),
        metrics: metrics.clone(),
        is_private: config.network.private,
    };
    let answerer = peers::Answerer {
        home: home.clone(),
        reloader: reloader.clone(),
        admission,
        settings: settings.clone(),
        network: network.clone(),
        logs: logs.clone(),
        sync,
        catalog: catalog.clone(),
        nars: nars.clone(),
        archive: archive.clone(),
        requests: requests.clone(),
        builder: builder.clone(),
        metrics: metrics.clone(),
    };
    logs.waking.begin();
    tokio::spawn(peers::dispatch(inbox.events, Arc::new(answerer)));

    tokio::spawn(peers::presence::advertise(network.clone(), requests.clone()));
    if config.network.discovery && !config.network.private {
        tokio::spawn(peers::presence::remember(network.clone(), home.data("peers")));
    }

    let new_codes = Arc::new(Notify::new());
    tokio::spawn(peers::hand_in_codes(home.clone(), network.clone(), new_codes.clone()));
    let identity = home.identity()?;
    let status = Arc::new(StatusReader {
        home: home.clone(),
        nix_version: about.version,
        hosts,
        publisher,
        backlog: backlog.clone(),
        watches: watches.clone(),
        logs: logs.clone(),
        own: own.clone(),
        voters: voters.clone(),
        network,
        settings: settings.clone(),
        binary_cache: binary_cache.clone(),
        requests: requests.clone(),
        builder: builder.clone(),
    });
    let answerer = Arc::new(control::Answerer {
        system: about.settings.get("system").cloned(),
        nix,
        logs: logs.clone(),
        own: own.clone(),
        voters: voters.clone(),
        catalog,
        reporter: reporter.clone(),
        sweeper,
        nars,
        archive,
        builder: builder.clone(),
        backlog: backlog.clone(),
        watches: watches.clone(),
        requests: requests.clone(),
        binary_cache: binary_cache.clone(),
        status: status.clone(),
        settings: settings.clone(),
        new_codes,
    });
    let [repair, restart] = [(); 2].map(|()| Arc::new(Notify::new()));
    let control = Control {
        home: home.clone(),
        reloader: reloader.clone(),
        answerer,
        repair: repair.clone(),
        restart: restart.clone(),
    };
    let control = tokio::spawn(control::serve(control::bind(home, &config)?, Arc::new(control)));
    let damage = logs.clone().await_damage();
    let shown = web::Parts {
        logs,
        own,
        reporter,
        voters,
        status,
        requests,
        builder,
        backlog,
        watches,
        settings,
        metrics,
    };
    let http = for_http.spawn(async move { http::serve(listener, binary_cache, web::routes(shown)?).await });
    tracing::info!("{} is running; its binary cache is http://{}", identity.name, identity.http);
    identity.addresses.iter().for_each(|address| tracing::info!("peers can dial {address}"));

    notify(&[NotifyState::Ready, NotifyState::Status("")]);

    let [terminate, interrupt, hangup] = &mut signals;
    let follow_settings = async {
        loop {
            reloader.reload().await;
            if tokio::time::timeout(WATCH_EVERY, hangup.recv()).await.is_ok() {
                NotifyState::monotonic_usec_now()
                    .into_iter()
                    .for_each(|now| notify(&[NotifyState::Reloading, now]));
                let problems = reloader.reread().await;
                tracing::info!(problems = problems.len(), "read the settings again");
                notify(&[
                    NotifyState::Ready,
                    NotifyState::Status(problems.first().map_or("", String::as_str)),
                ]);
            }
        }
    };
    tokio::select! {
            _ = terminate.recv() => Ok(End::Stop),
            _ = interrupt.recv() => Ok(End::Stop),
            () = repair.notified() => Ok(End::Repair),
        () = restart.notified() => Ok(End::Restart),
    () = damage => Ok(End::Repair),
            () = follow_settings => Ok(End::Stop),
            ended = control => ended?.map(|()| End::Stop).context("the control socket failed"),
            ended = http => ended?.map(|()| End::Stop).context("the HTTP server failed"),
        }
}

/// The usual 1,024 are fewer than the database's files and the connections together.
fn allow_more_files() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(16_384);
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
