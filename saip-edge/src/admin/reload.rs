//! Reads the configuration again: on a signal, on a command, and when one of its files changes.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use saip_limits::clock::monotonic;
use saip_limits::common_hash;

use super::live_rules::LiveRules;
use super::status::{ListenerStatus, Reloads};
use crate::acme::Renewer;
use crate::config::{self, Config, FileStamp, FixedSettings, stamps};
use crate::listeners::OpenListeners;
use crate::node::Node;
use crate::report::LineLog;
use crate::resolver::Resolver;
use crate::rulebook::Rulebook;
use crate::successor::RulesVersion;

/// A file is read once it has been left alone for this long, since a certificate and its key change in turn.
const PERIOD: Duration = Duration::from_secs(1);

pub struct Reloader {
    node: Arc<Node>,
    rules: Rc<LiveRules>,
    resolver: Resolver,
    listeners: Rc<OpenListeners>,
    renewer: Rc<Renewer>,
    fixed: FixedSettings,
    watched: RefCell<Watched>,
    reloads: RefCell<Reloads>,
    config_version: RefCell<Option<(String, u64)>>,
}

struct Watched {
    is_on: bool,
    /// The configuration comes first.
    files: Vec<PathBuf>,
    /// As they were before the last try to read them.
    stamps: Vec<FileStamp>,
}

impl Reloader {
    pub fn new(
        node: Arc<Node>,
        rules: Rc<LiveRules>,
        resolver: Resolver,
        listeners: Rc<OpenListeners>,
        renewer: Rc<Renewer>,
        config: &Config,
    ) -> Self {
        let watched =
            Watched { is_on: config.watches_files, files: config.files.clone(), stamps: config.stamps.clone() };
        Self {
            node,
            rules,
            resolver,
            fixed: FixedSettings::of(config),
            listeners,
            renewer,
            watched: watched.into(),
            reloads: RefCell::default(),
            config_version: config_version(config).into(),
        }
    }

    pub fn reloads(&self) -> Reloads {
        self.reloads.borrow().clone()
    }

    pub fn rules_version(&self) -> RulesVersion {
        RulesVersion { config: self.config_version.borrow().clone(), rules: self.node.ledgers.store.rules_version() }
    }

    /// That of the resolver's settings.
    pub fn dns_version(&self) -> u64 {
        self.resolver.version()
    }

    /// Gives warnings. After an error nothing has changed.
    pub async fn reload(&self) -> Result<Vec<String>> {
        let _lock = self.rules.lock().await;
        let reloaded = self.load().await;
        match &reloaded {
            Ok(warnings) => {
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                tracing::info!("reloaded the configuration");
            }
            Err(error) => tracing::error!("keeping the old configuration: {error:#}"),
        }
        let reloads = &mut *self.reloads.borrow_mut();
        (reloads.count, reloads.has_last_failed) = (reloads.count + 1, reloaded.is_err());
        reloaded.context("the old configuration is kept")
    }

    /// The result is logged. It may have to wait for a take-over.
    pub fn reload_soon(self: &Rc<Self>) {
        let this = self.clone();
        tokio::task::spawn_local(async move { this.reload().await });
    }

    pub async fn watch_files(&self) {
        let mut before = Vec::new();
        loop {
            tokio::time::sleep(PERIOD).await;
            let is_due = {
                let watched = self.watched.borrow();
                let now = stamps(&watched.files);
                std::mem::replace(&mut before, now.clone()) == now && now != watched.stamps && watched.is_on
            };
            if is_due {
                // It has been logged.
                let _ = self.reload().await;
            }
        }
    }

    /// Live rules stay.
    async fn load(&self) -> Result<Vec<String>> {
        let files = self.watched.borrow().files.clone();
        let before = stamps(&files);
        self.watched.borrow_mut().stamps.clone_from(&before);
        let mut config = config::load(files.first().context("there is no configuration file to reload")?)?;
        let dns_client = self.resolver.prepare(&config.dns).await?;
        let rulebook = Rulebook::read(&config, &self.node.ledgers.store)?;
        let mut change = self.listeners.prepare(&config, &self.fixed)?;
        let logs = self.node.report.logs.load().open(&config)?;
        logs.all().try_for_each(LineLog::start)?;

        dns_client.into_iter().for_each(|client| self.resolver.replace(client));
        self.node.report.logs.store(logs.into());
        self.node.follow(rulebook);
        self.config_version.replace(config_version(&config));
        self.node.robots.outdate(monotonic());
        self.renewer.configure(config.acme.clone());
        let mut pending = std::mem::take(&mut change.left);
        let listed = || Vec::from_iter(self.listeners.all().iter().map(ListenerStatus::of));
        let former = listed();
        self.listeners.apply(change).await;
        log_changes(&former, &listed());
        self.rules.publish_all();
        self.rules.notify_workers().await;
        self.fixed.compare(&config, &mut pending);
        config.warnings.extend(pending.warnings());
        self.reloads.borrow_mut().pending = pending;
        let stamps = if config.files == files { before } else { config.stamps };
        self.watched.replace(Watched { is_on: config.watches_files, files: config.files, stamps });
        Ok(config.warnings)
    }
}

fn log_changes(former: &[ListenerStatus], open: &[ListenerStatus]) {
    open.iter().filter(|it| !former.contains(it)).for_each(|new| tracing::info!("listening on {new}"));
    for closed in former.iter().filter(|it| open.iter().all(|open| open.address != it.address)) {
        tracing::info!("the listener on {} is closed", closed.address);
    }
}

fn config_version(config: &Config) -> Option<(String, u64)> {
    let path = std::path::absolute(config.files.first()?).ok()?;
    Some((path.display().to_string(), common_hash(&[format!("{:?}", config.stamps).as_bytes()]) as u64))
}
