//! A clock and randomness that are the same in every run, for tests.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use wasmtime::StoreContextMut;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi::clocks::WasiClocksView;
use wasmtime_wasi::p2::bindings::clocks::monotonic_clock::Host;
use wasmtime_wasi::p2::{DynPollable, Pollable, subscribe};
use wasmtime_wasi::{HostMonotonicClock, HostWallClock, WasiCtxBuilder};

use super::imports::WASI;
use super::state::State;

/// Each look at the clock moves it on by this many nanoseconds, so that a busy wait ends.
const TICK: u64 = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Repeatable {
    pub(crate) start: Timestamp,
    pub(crate) time_zone: TimeZone,
    pub(crate) seed: u64,
}

/// Moves only when it is read or waited on.
#[derive(Clone)]
pub(super) struct Clock {
    start: Duration,
    nanoseconds: Arc<AtomicU64>,
}

impl Repeatable {
    pub(super) fn configure(&self, wasi: &mut WasiCtxBuilder) -> Clock {
        let clock = Clock { start: self.start.as_duration().unsigned_abs(), nanoseconds: Arc::default() };
        let random = || Xoshiro256PlusPlus::seed_from_u64(self.seed);
        wasi.secure_random(random()).insecure_random(random()).insecure_random_seed(self.seed.into());
        wasi.wall_clock(clock.clone()).monotonic_clock(clock.clone());
        clock
    }
}

impl Clock {
    fn advance(&self, nanoseconds: u64) -> u64 {
        let add = |now: u64| Some(now.saturating_add(nanoseconds));
        self.nanoseconds.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).unwrap_or_default()
    }
}

impl HostMonotonicClock for Clock {
    fn resolution(&self) -> u64 {
        TICK
    }

    fn now(&self) -> u64 {
        self.advance(TICK)
    }
}

impl HostWallClock for Clock {
    fn resolution(&self) -> Duration {
        Duration::from_nanos(TICK)
    }

    fn now(&self) -> Duration {
        self.start + Duration::from_nanos(self.advance(TICK))
    }
}

pub(super) fn add_to_linker(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    let mut clock = linker.instance(&format!("wasi:clocks/monotonic-clock@{WASI}"))?;
    clock.func_wrap("subscribe-duration", |store, (duration,)| wait(store, duration))?;
    clock.func_wrap("subscribe-instant", |mut store: StoreContextMut<State>, (instant,): (u64,)| {
        let now = store.data_mut().clocks().now()?;
        wait(store, instant.saturating_sub(now))
    })
}

fn wait(mut store: StoreContextMut<State>, nanoseconds: u64) -> wasmtime::Result<(Resource<DynPollable>,)> {
    let state = store.data_mut();
    let Some(clock) = state.clock.clone().filter(|_| nanoseconds > 0) else {
        return Ok((state.clocks().subscribe_duration(nanoseconds)?,));
    };
    let due = clock.advance(0).saturating_add(nanoseconds);
    let timer = Timer { clock, due, real: tokio::time::Instant::now().checked_add(Duration::from_nanos(nanoseconds)) };
    let timer = state.table.push(timer)?;
    Ok((subscribe(&mut state.table, timer)?,))
}

/// Moves the clock only once it is over. Most timers are timeouts, which never are.
struct Timer {
    clock: Clock,
    due: u64,
    real: Option<tokio::time::Instant>,
}

#[wasmtime_wasi::async_trait]
impl Pollable for Timer {
    async fn ready(&mut self) {
        match self.real {
            Some(instant) => tokio::time::sleep_until(instant).await,
            None => std::future::pending().await,
        }
        self.clock.nanoseconds.fetch_max(self.due, Ordering::Relaxed);
    }
}
