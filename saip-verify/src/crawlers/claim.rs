//! A request's claim to be a crawler, and how far that has been checked.

use std::sync::Arc;

use saip_crawlers::Confirmation;
use tokio::sync::watch;

use super::crawler::Crawler;

/// The result of a check that no request waits for.
pub(super) type Later = watch::Receiver<Option<Confirmation>>;

#[derive(Clone, Debug)]
pub struct CrawlerClaim {
    pub crawler: Arc<Crawler>,
    progress: Progress,
}

#[derive(Clone, Debug)]
enum Progress {
    Unchecked,
    InBackground(Later),
    Checked(Confirmation),
}

impl CrawlerClaim {
    pub fn new(crawler: Arc<Crawler>) -> Self {
        Self { crawler, progress: Progress::Unchecked }
    }

    /// What is known so far.
    pub fn confirmation(&self) -> Confirmation {
        match &self.progress {
            Progress::Unchecked => Confirmation::Unconfirmed,
            Progress::InBackground(later) => later.borrow().unwrap_or(Confirmation::Unconfirmed),
            Progress::Checked(confirmation) => *confirmation,
        }
    }

    pub fn is_checked(&self) -> bool {
        matches!(self.progress, Progress::Checked(_))
    }

    pub fn settle(&mut self, confirmation: Confirmation) {
        self.progress = Progress::Checked(confirmation);
    }

    /// Ends with the check that is under way in the background, if there is one.
    pub fn pending(&self) -> Option<impl Future<Output = ()> + use<>> {
        let Progress::InBackground(later) = &self.progress else { return None };
        let mut later = Some(later).filter(|later| later.borrow().is_none())?.clone();
        Some(async move { drop(later.wait_for(Option::is_some).await) })
    }

    pub(super) fn follow(&mut self, later: Later) {
        let known = *later.borrow();
        self.progress = match known {
            Some(confirmation @ (Confirmation::Confirmed | Confirmation::Impostor)) => Progress::Checked(confirmation),
            _ => Progress::InBackground(later),
        };
    }
}
