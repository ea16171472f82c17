//! The audit log and the access log, if they are on.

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
    pub fn open(config: &Config) -> Result<Self> {
        let access = |log: &AccessLog| LineLog::open("access", log.file.as_deref()).map(|open| (open, log.format));
        Ok(Self {
            audit: config.audit_file.as_deref().map(|path| LineLog::open("audit", Some(path))).transpose()?,
            access: config.access_log.as_ref().map(access).transpose()?,
        })
    }

    pub fn all(&self) -> impl Iterator<Item = &LineLog> {
        self.audit.iter().chain(self.access.iter().map(|(log, _)| log))
    }
}
