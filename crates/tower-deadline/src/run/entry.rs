//! What every layer does with a request first.

use super::{Guard, Handoff, Limit, Rule};
use crate::{
    Deadline, Error, ErrorKind, HasDeadline, Shutdown,
    clock::Moment,
    deadline::earliest,
    shutdown::Ticket,
    task::{self, Entered, Scope},
    telemetry::Site,
};

/// A layer's way in.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) site: Site,
    pub(crate) shutdown: Option<Shutdown>,
}

/// A request that a layer has let in.
///
/// Its ticket travels beside it. With nothing to drop, this stays in registers until it is written
/// into the future.
#[derive(Clone, Copy)]
pub(crate) struct Admitted {
    pub(crate) limit: Limit,
    shares_scope: bool,
}

impl Entry {
    pub(crate) fn new(name: &str) -> Self {
        Self { site: Site::named(name), shutdown: None }
    }

    /// Applies `rule` to the request's deadline, and writes the result back.
    #[inline(always)]
    pub(crate) fn admit(
        &self,
        rule: Rule,
        request: &mut impl HasDeadline,
        handoff: Option<Handoff>,
    ) -> Result<(Admitted, Option<Ticket>), Error> {
        let now = handoff.and_then(|it| it.now).unwrap_or_else(Moment::now);
        let (carried, slot) = match handoff {
            Some(handoff) => (handoff.deadline, None),
            None => match request.deadline_mut() {
                Some(slot) => (Some(*slot), Some(slot)),
                None => (request.deadline(), None),
            },
        };
        let limit = rule.apply(self.site, earliest(carried, Deadline::current()), now)?;
        match (slot, limit.deadline) {
            (Some(slot), Some(deadline)) => *slot = deadline,
            (_, deadline) if deadline != carried => request.set_deadline(deadline),
            _ => {}
        }
        let ticket = self.ticket()?;
        let shares_scope = handoff.is_some() && limit.deadline == carried && ticket.is_none();
        Ok((Admitted { limit, shares_scope }, ticket))
    }

    /// Accepts a request that has its limit, unless a shutdown has begun.
    #[inline(always)]
    pub(crate) fn guard(&self, limit: Limit) -> Result<Guard, Error> {
        let scope = Scope::narrow(limit.deadline).with_ticket(self.ticket()?);
        Ok(Guard::with_scope(limit, scope, false))
    }

    /// A new ticket, unless there is no shutdown or a layer further out has accepted the request.
    #[inline(always)]
    fn ticket(&self) -> Result<Option<Ticket>, Error> {
        match self.shutdown.as_ref().filter(|shutdown| !task::is_accepted_by(shutdown)) {
            Some(shutdown) => match shutdown.accept() {
                None => Err(Error::raised(ErrorKind::Closed, self.site.name())),
                ticket => Ok(ticket),
            },
            None => Ok(None),
        }
    }
}

impl Admitted {
    #[inline(always)]
    pub(crate) fn scope(self, ticket: Option<Ticket>) -> Scope {
        Scope::narrow(self.limit.deadline).with_ticket(ticket)
    }

    #[inline(always)]
    pub(crate) fn enter(self, scope: &mut Scope) -> Option<Entered<'_>> {
        if self.shares_scope { None } else { Some(scope.entered()) }
    }

    #[inline(always)]
    pub(crate) fn guard(self, scope: Scope) -> Guard {
        Guard::with_scope(self.limit, scope, self.shares_scope)
    }
}
