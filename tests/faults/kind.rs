//! The layers and modes that a stack is made of, and what each is excused from.
//!
//! To add one, give it a variant, draw it in [`Kind::random`] and build it in `Stack::wrap`.

use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Receiver {
        timeout: u64,
        run_to_end: bool,
    },
    Sender {
        keep: u64,
    },
    Timeout {
        timeout: u64,
        min: u64,
        reserve: u64,
        head_only: bool,
    },
    Unchecked {
        timeout: u64,
    },
    Erase {
        limit: usize,
    },
    Queue {
        slots: usize,
        capacity: usize,
        blocked: usize,
        newest_first: bool,
        background: bool,
        adaptive: bool,
        keys: usize,
        hold: bool,
    },
    Batch {
        size: usize,
        flush: u64,
        in_flight: usize,
        eager: bool,
        splits: bool,
    },
    Retry {
        attempts: u32,
        later: u64,
        fetch: u64,
    },
    Hedge {
        attempts: u32,
        delay: u64,
    },
    Breaker {
        probes: u32,
        unready: bool,
    },
}

impl Kind {
    pub fn random(random: &mut Rng) -> Self {
        let mut millis = |most| if random.bool() { random.u64(..most) } else { 0 };
        let (long, short, other) = (millis(200), millis(20), millis(20));
        let (few, some) = (random.usize(1..5), random.usize(0..8));
        match random.u8(..13) {
            0 => Self::Receiver { timeout: long, run_to_end: random.u8(..3) == 0 },
            1 => Self::Sender { keep: long },
            2 | 3 => Self::Timeout {
                timeout: long,
                min: short,
                reserve: other,
                head_only: random.bool(),
            },
            4 => Self::Unchecked { timeout: 1 + long },
            5 => Self::Erase { limit: few + some },
            6..=8 => Self::Queue {
                slots: few,
                capacity: some,
                blocked: short as usize,
                newest_first: random.bool(),
                background: random.u8(..5) == 0,
                adaptive: random.bool(),
                keys: random.usize(..4),
                hold: random.u8(..4) == 0,
            },
            9 => Self::Batch {
                size: 1 + some,
                flush: long,
                in_flight: few,
                eager: random.bool(),
                splits: random.bool(),
            },
            10 => Self::Retry { attempts: few as u32, later: short, fetch: other },
            11 => Self::Hedge { attempts: few as u32, delay: short },
            _ => Self::Breaker { probes: few as u32, unready: random.bool() },
        }
    }

    /// Whether work below this layer may start after the deadline that its request was sent with.
    pub fn outlives_callers(self) -> bool {
        matches!(
            self,
            Self::Unchecked { .. }
                | Self::Erase { .. }
                | Self::Batch { .. }
                | Self::Queue { background: true, .. }
        )
    }

    /// Whether work below this layer may go on after a shutdown has drained.
    pub fn outlives_shutdown(self) -> bool {
        matches!(self, Self::Sender { keep: 1.. })
    }

    /// Whether this layer refuses to start work after the deadline.
    pub fn checks_expiry(self) -> bool {
        !matches!(self, Self::Unchecked { .. })
    }

    /// How many inner calls one call may become.
    pub fn attempts(self) -> u32 {
        match self {
            // Three more are free if no server saw them.
            Self::Retry { attempts, .. } | Self::Hedge { attempts, .. } => attempts + 3,
            _ => 1,
        }
    }
}
