//! One worker's way to the counts and logs.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use saip_limits::{Bounds, Owner, Party, Shares};
use saip_logs::Line;
use saip_policy::Decision;
use saip_verify::Caller;
use saip_verify::internal::Request;

use super::totals::Report;

/// The most counts and lines that wait for a crawler's check. Any more say that it is unconfirmed.
const WAITING: Bounds = Bounds::of(4096);

pub struct Reporter {
    report: Arc<Report>,
    worker: usize,
    waiting: RefCell<Shares>,
    line: RefCell<Vec<u8>>,
}

impl Reporter {
    pub fn new(report: Arc<Report>, worker: usize) -> Rc<Self> {
        Rc::new(Self { report, worker, waiting: Shares::new(WAITING).into(), line: RefCell::default() })
    }

    /// Whether anything needs to know how requests end.
    pub fn follows_requests(&self) -> bool {
        self.report.traffic.is_some() || self.report.logs.load().access.is_some()
    }

    pub fn record(self: &Rc<Self>, request: &Request<'_>, caller: &Caller, decision: &Decision) {
        self.report.record(self.worker, request, caller, decision);
        let (client, outcome, now) = (request.client, decision.outcome(), request.arrived.monotonic);
        let Some(check) = self.wait_for_check(caller, client) else {
            return self.report.count_caller(self.worker, caller, client, outcome, now);
        };
        let (this, caller) = (self.clone(), caller.clone());
        tokio::task::spawn_local(async move {
            check.await;
            this.report.count_caller(this.worker, &caller, client, outcome, now);
        });
    }

    /// Ends with the check of the caller's crawler. `None` if none is under way, or too much is waiting already.
    pub(super) fn wait_for_check(
        self: &Rc<Self>,
        caller: &Caller,
        client: IpAddr,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let (check, owner, this) = (caller.crawler()?.pending()?, Owner::address(client), self.clone());
        self.waiting.borrow_mut().take(owner).ok()?;
        Some(async move {
            check.await;
            this.waiting.borrow_mut().remove(owner, 1);
        })
    }

    pub(super) fn log(&self, line: &Line<'_>, party: Party<'_>) {
        let logs = self.report.logs.load();
        let Some((log, format)) = &logs.access else { return };
        let mut text = self.line.borrow_mut();
        text.clear();
        line.write(*format, &mut text);
        log.push(&text, party);
    }

    pub(super) fn count(&self, visit: &saip_traffic::Visit<'_>) {
        self.report.traffic.iter().for_each(|traffic| traffic.record(self.worker, visit));
    }
}
