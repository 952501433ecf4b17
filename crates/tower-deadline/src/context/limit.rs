//! Which limit a request gets at a layer, and who is blamed when it runs out.

use std::{error::Error as StdError, time::Duration};

use crate::{
    deadline::{
        Deadline,
        clock::{Moment, nanos},
        earliest,
        error::Error,
        kind::ErrorKind,
        request::CallTimeout,
        sources::BoxError,
    },
    telemetry::{metric::Metric, site::Site},
};

/// The deadlines that a request arrives with.
#[derive(Clone, Copy, Default)]
pub(crate) struct Arriving {
    pub(crate) deadline: Option<Deadline>,
    /// The earliest of those that are new to the current context, and also cover a response body.
    pub(crate) body: Option<Deadline>,
}

impl Arriving {
    /// From the `current` deadline, the one `carried` on the request, and one `stated` in its headers.
    #[inline]
    pub(crate) fn new(
        current: Option<Deadline>,
        carried: Option<Deadline>,
        stated: Option<Deadline>,
    ) -> Self {
        // A layer above writes the current deadline on the request, and that may be for the head only.
        let body = earliest(carried.filter(|_| carried != current), stated);
        Self { deadline: earliest(current, body), body }
    }
}

/// The settings that turn an arriving deadline into a [`Limit`], in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rule {
    /// Zero is no maximum.
    pub(crate) timeout: u64,
    /// `None` is unchecked.
    pub(crate) min_timeout: Option<u64>,
    pub(crate) reserve: u64,
    /// `timeout` ends at the response head.
    pub(crate) head_only: bool,
    /// `timeout` is a client's own limit on a whole call, with all its attempts.
    pub(crate) is_total: bool,
}

impl Rule {
    /// Refuses an expired deadline, and passes on any other.
    pub(crate) const INHERIT: Self =
        Self { timeout: 0, min_timeout: Some(0), reserve: 0, head_only: false, is_total: false };

    #[inline]
    pub(crate) fn capped(timeout: Duration) -> Self {
        Self { timeout: nanos(timeout), ..Self::INHERIT }
    }

    #[inline]
    pub(crate) fn erases(&self) -> bool {
        self.min_timeout.is_none() && self.timeout == 0
    }

    #[inline]
    pub(crate) fn for_call(mut self, call: Option<CallTimeout>) -> Self {
        match call {
            Some(CallTimeout::Replace(timeout)) => self.timeout = nanos(timeout),
            Some(CallTimeout::AtMost(timeout))
                if self.timeout == 0 || (1..self.timeout).contains(&nanos(timeout)) =>
            {
                self.timeout = nanos(timeout);
            }
            _ => {}
        }
        self
    }

    /// The limit, and what the layer adds to the limits on a streamed response.
    #[inline(always)]
    pub(crate) fn apply(
        self,
        site: Site,
        Arriving { deadline: arrived, body }: Arriving,
        now: Moment,
    ) -> Result<(Limit, Option<Deadline>), Error> {
        let mut allowed = arrived;
        if let Some(arrived) = arrived {
            let left = arrived.moment().nanos_since(now);
            let needed = self.min_timeout.map(|least| least.saturating_add(self.reserve));
            if let Some(needed) = needed.filter(|needed| left <= *needed) {
                return Err(too_late(site, arrived, Duration::from_nanos(needed), now));
            }
            if self.reserve != 0 {
                allowed = Some(arrived.minus(Duration::from_nanos(self.reserve), now));
            }
        }
        let cap = (self.timeout != 0).then(|| Deadline::on(now.plus_nanos(self.timeout)));
        let deadline = earliest(allowed, cap);
        let own = deadline != allowed;
        if !own && cap != deadline && cap.is_some() {
            site.count(Metric::Shortened);
        }
        let body = earliest(body, cap.filter(|_| !self.head_only));
        Ok((
            Limit { site, since: now, arrived, deadline, is_own: own, is_total: self.is_total },
            body,
        ))
    }
}

/// The refusal of a request that has no more than `needed` left.
#[cold]
pub(crate) fn too_late(site: Site, deadline: Deadline, needed: Duration, now: Moment) -> Error {
    let left = deadline.remaining_at(now);
    let error = if left.is_zero() {
        Error::raised(ErrorKind::DeadlineExceeded, site.name()).with_limit(left)
    } else {
        Error::raised(ErrorKind::InsufficientTime, site.name()).with_limit(needed)
    };
    error.about(deadline).with_time_left(Some(left))
}

/// The time that one request has at one layer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub(crate) site: Site,
    /// When the request reached the layer.
    pub(crate) since: Moment,
    pub(crate) arrived: Option<Deadline>,
    /// What the layer enforces and passes on.
    pub(crate) deadline: Option<Deadline>,
    /// The deadline is the layer's own cap, and that is a [total](Rule::is_total).
    pub(crate) is_own: bool,
    pub(crate) is_total: bool,
}

impl Limit {
    /// `deadline` as it is, unchecked and with no cap.
    #[inline]
    pub(crate) fn inherited(site: Site, deadline: Option<Deadline>, since: Moment) -> Self {
        Self { site, since, arrived: deadline, deadline, is_own: false, is_total: false }
    }

    /// Takes on `outer` as the arriving deadline, if it is earlier than this limit.
    #[inline]
    pub(crate) fn narrow(&mut self, outer: Option<Deadline>) {
        if earliest(self.deadline, outer) != self.deadline {
            (self.arrived, self.deadline, self.is_own) = (outer, outer, false);
        }
    }

    /// The error for this limit running out.
    #[cold]
    pub(crate) fn expired(&self) -> Error {
        let now = Moment::now();
        let (kind, blamed) = if self.is_own {
            (ErrorKind::Timeout, self.deadline)
        } else {
            (ErrorKind::DeadlineExceeded, self.arrived)
        };
        let error = Error::raised(kind, self.site.name())
            .with_time_left(self.arrived.map(|arrived| arrived.remaining_at(now)));
        match blamed {
            Some(blamed) => error.about(blamed).with_limit(blamed.remaining_at(self.since)),
            // A server said "expired" of a request with no deadline. No caller is to blame.
            None => error.about(Deadline::on(now)),
        }
    }

    /// The refusal of a request that was kept waiting until it had no more than `needed` left.
    #[cold]
    pub(crate) fn ran_short(&self, needed: Duration) -> Error {
        let now = Moment::now();
        match self.deadline {
            Some(deadline) if deadline.moment() > now => too_late(self.site, deadline, needed, now),
            _ => self.expired(),
        }
    }

    /// This crate's error in `error`, if it says that this limit ran out.
    pub(crate) fn find_in<'a>(&self, error: &'a (dyn StdError + 'static)) -> Option<&'a Error> {
        let deadline = self.deadline?;
        Error::find(error).filter(|error| error.concerns(deadline))
    }

    /// Replaces `error` with what [`reblame`](Self::reblame) gives.
    #[cold]
    pub(crate) fn blame(&self, error: &mut BoxError) {
        self.reblame(&**error).into_iter().for_each(|own| *error = own.into());
    }

    /// The error to give in place of `error`, if a layer or server further down noticed this
    /// layer's cap or reserve first. They cannot know whose limit it is, and call it `DeadlineExceeded`.
    #[cold]
    pub(crate) fn reblame(&self, error: &(dyn StdError + 'static)) -> Option<Error> {
        let noticed = self.find_in(error)?;
        let is_narrowed = self.deadline != self.arrived;
        (is_narrowed && noticed.kind() == ErrorKind::DeadlineExceeded)
            .then(|| self.expired().in_place_of(noticed))
    }
}
