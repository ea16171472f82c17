//! The audit log and the access log, if they are on.

use std::path::Path;

use anyhow::Result;
use saip_logs::Format;

use super::line_log::LineLog;
use crate::config::{AccessLog, Config};

#[derive(Default)]
pub struct Logs {
    pub audit: Option<LineLog>,
    pub access: Option<(LineLog, Format)>,
}

impl Logs {
    /// Those of these logs whose files stay the same are kept.
    pub fn open(&self, config: &Config) -> Result<Self> {
        let open = |kind, held: Option<&LineLog>, path: Option<&Path>| {
            held.filter(|log| log.path() == path).cloned().map_or_else(|| LineLog::open(kind, path), Ok)
        };
        let audit = |path| open("audit", self.audit.as_ref(), Some(path));
        let access = |log: &AccessLog| {
            open("access", self.access.as_ref().map(|(held, _)| held), log.file.as_deref()).map(|it| (it, log.format))
        };
        Ok(Self {
            audit: config.audit_file.as_deref().map(audit).transpose()?,
            access: config.access_log.as_ref().map(access).transpose()?,
        })
    }

    pub fn all(&self) -> impl Iterator<Item = &LineLog> {
        self.audit.iter().chain(self.access.iter().map(|(log, _)| log))
    }
}
