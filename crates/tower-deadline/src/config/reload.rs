//! Changing the settings of running stacks.

use std::{
    fmt,
    sync::{Arc, Mutex, PoisonError, Weak},
};

use arc_swap::ArcSwap;
use tower_layer::Layer;

use super::{
    Config,
    change::Change,
    client_service::{ClientService, Routes},
    client_stack::ClientStack,
    server_stack::{ServerLayers, ServerService, ServerStack},
};

/// Applies new settings to running stacks. Its clones are the same handle.
///
/// Calls in flight keep their limits. Waiters, learned limits, budgets and circuits carry over.
///
/// ```
/// use tower_deadline::{Shutdown, config::Reloader};
///
/// # fn main() -> Result<(), tower::BoxError> {
/// let reloader = Reloader::new(toml::from_str("timeout.timeout = '5s'")?);
/// let shutdown = Shutdown::new();
/// let server = reloader.server(move |config| config.server().shutdown(&shutdown));
/// let client = reloader.client(|config| config.grpc_client());
///
/// let changes = reloader.apply(toml::from_str("timeout.timeout = '500ms'")?)?;
/// assert_eq!(changes[0].to_string(), "timeout.timeout: 5s -> 500ms");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Reloader(Arc<Mutex<State>>);

opaque_debug!(Reloader);

struct State {
    config: Config,
    stacks: Vec<Box<dyn Stack>>,
}

trait Stack: Send {
    fn is_in_use(&self) -> bool;

    /// Makes the stack for `config`, and gives what puts that in force.
    fn prepare(&mut self, config: &Config) -> Box<dyn FnOnce() + '_>;
}

/// A stack `S`, which `make` makes, and whose services read the layers `L`.
struct Running<S, L, F> {
    stack: S,
    make: F,
    succeed: fn(&mut S, &S),
    layers_of: fn(&S) -> L,
    retire: fn(&L),
    layers: Weak<ArcSwap<L>>,
}

impl<S: Send, L: Send + Sync, F: Fn(&Config) -> S + Send> Stack for Running<S, L, F> {
    fn is_in_use(&self) -> bool {
        self.layers.strong_count() > 0
    }

    fn prepare(&mut self, config: &Config) -> Box<dyn FnOnce() + '_> {
        let mut new = (self.make)(config);
        Box::new(move || {
            (self.succeed)(&mut new, &self.stack);
            if let Some(layers) = self.layers.upgrade() {
                (self.retire)(&layers.swap(Arc::new((self.layers_of)(&new))));
            }
            self.stack = new;
        })
    }
}

impl Reloader {
    /// Starts with `config`.
    pub fn new(config: Config) -> Self {
        Self(Arc::new(Mutex::new(State { config, stacks: Vec::new() })))
    }

    /// A server's layers. `make` is called now and for each reload, so what it adds to the file stays.
    /// It must not use this handle.
    pub fn server(
        &self,
        make: impl Fn(&Config) -> ServerStack + Send + 'static,
    ) -> ReloadableServer {
        ReloadableServer(self.add(make, ServerStack::succeed, ServerLayers::of, |_| {}))
    }

    /// A client's layers. `make` is as for [`server`](Self::server).
    pub fn client(
        &self,
        make: impl Fn(&Config) -> ClientStack + Send + 'static,
    ) -> ReloadableClient {
        ReloadableClient(self.add(make, ClientStack::succeed, Routes::of, Routes::retire))
    }

    fn add<S: Send + 'static, L: Send + Sync + 'static>(
        &self,
        make: impl Fn(&Config) -> S + Send + 'static,
        succeed: fn(&mut S, &S),
        layers_of: fn(&S) -> L,
        retire: fn(&L),
    ) -> Arc<ArcSwap<L>> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let stack = make(&state.config);
        let layers = Arc::new(ArcSwap::from_pointee(layers_of(&stack)));
        state.stacks.retain(|stack| stack.is_in_use());
        state.stacks.push(Box::new(Running {
            stack,
            make,
            succeed,
            layers_of,
            retire,
            layers: Arc::downgrade(&layers),
        }));
        layers
    }

    /// Puts `config` in force in every stack, and says what has changed.
    ///
    /// # Errors
    ///
    /// If it changes `[batch]`, or the `name` of a queue or a breaker. Those need a restart. Nothing is
    /// changed then.
    pub fn apply(&self, config: Config) -> Result<Vec<Change>, ReloadError> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let changes = Change::all(&state.config, &config);
        // A gauge that has been raised under one name has to be lowered under the same.
        let is_renamed = |key: &str| {
            let table = key
                .strip_suffix(".name")
                .filter(|it| it.ends_with("queue") || it.ends_with("breaker"));
            table.is_some_and(|table| changes.iter().all(|it| it.key() != table))
        };
        let fixed = Vec::from_iter(
            changes
                .iter()
                .map(Change::key)
                .filter(|key| key.starts_with("batch") || is_renamed(key)),
        );
        if !fixed.is_empty() {
            return Err(ReloadError(fixed.join("`, `")));
        }
        state.stacks.retain(|stack| stack.is_in_use());
        // All are made first, in case one of the user's closures panics.
        let prepared = Vec::from_iter(state.stacks.iter_mut().map(|stack| stack.prepare(&config)));
        prepared.into_iter().for_each(|put_in_force| put_in_force());
        state.config = config;
        Ok(changes)
    }
}

/// A reload that was refused. Its text names the keys.
#[derive(Clone, Debug)]
pub struct ReloadError(String);

impl fmt::Display for ReloadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` cannot be changed without a restart", self.0)
    }
}

impl std::error::Error for ReloadError {}

/// The layer that [`Reloader::server`] makes.
#[derive(Clone, Debug)]
pub struct ReloadableServer(Arc<ArcSwap<ServerLayers>>);

impl<S> Layer<S> for ReloadableServer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ServerService::live(&self.0, inner)
    }
}

/// The layer that [`Reloader::client`] makes.
#[derive(Clone, Debug)]
pub struct ReloadableClient(Arc<ArcSwap<Routes>>);

impl<S> Layer<S> for ReloadableClient {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ClientService::new(self.0.clone(), inner)
    }
}
