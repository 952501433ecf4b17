//! The methods and impls that every layer has, written once.

/// `name`, for a layer with an `entry: Entry` field.
macro_rules! name_method {
    ($default:literal) => {
        #[doc = concat!("Names this layer in errors, logs and metrics. Default: `", $default, "`.")]
        ///
        /// Each distinct name is kept for the life of the process, so do not take it from a
        /// request.
        #[must_use]
        pub fn name(mut self, name: &str) -> Self {
            self.entry.site = $crate::telemetry::site::Site::named(name);
            self
        }
    };
}

/// `shutdown`, for a layer with an `entry: Entry` field.
macro_rules! shutdown_method {
    () => {
        /// Counts this layer's requests as work for `shutdown` to drain, and refuses new ones
        /// once it has begun. The layers below need no handle of their own.
        #[must_use]
        pub fn shutdown(mut self, shutdown: &$crate::Shutdown) -> Self {
            self.entry.shutdown = Some(shutdown.clone());
            self
        }
    };
}

/// `on_timeout`, for a layer with an `on_timeout: Option<OnTimeout>` field.
macro_rules! on_timeout_method {
    () => {
        /// Calls `callback` once for each request that runs out of time at this layer, whether
        /// the limit was the caller's or the layer's own. It runs in the request's task.
        #[must_use]
        pub fn on_timeout(
            mut self,
            callback: impl Fn(&$crate::Error, &$crate::CallInfo) + Send + Sync + 'static,
        ) -> Self {
            self.on_timeout = Some($crate::util::callback::Callback(std::sync::Arc::new(callback)));
            self
        }
    };
}

/// tower's three accessors, for a service with an `inner: S` field.
macro_rules! inner_accessors {
    () => {
        /// The inner service.
        pub fn get_ref(&self) -> &S {
            &self.inner
        }

        /// The inner service, mutably.
        pub fn get_mut(&mut self) -> &mut S {
            &mut self.inner
        }

        /// Unwraps the inner service.
        pub fn into_inner(self) -> S {
            self.inner
        }
    };
}

/// A `Debug` that prints only the type's name, and so asks nothing more of its parameters.
macro_rules! opaque_debug {
    ($name:ident $(<$($param:ident),+>)? $(where $($bounds:tt)+)?) => {
        impl$(<$($param),+>)? std::fmt::Debug for $name$(<$($param),+>)? $(where $($bounds)+)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

/// A span at debug level, with empty fields, if that level is on. Unlike tracing's own, it costs nothing
/// when there is no subscriber and the `log` feature is on.
macro_rules! layer_span {
    ($name:literal, $site:expr, $($field:ident),*) => {
        (tracing::level_filters::LevelFilter::current() >= tracing::Level::DEBUG).then(|| {
            Box::new(tracing::debug_span!($name, layer = $site.name(), $($field = tracing::field::Empty),*))
        })
    };
}

/// `label_routes`, for a layer with a `label_routes: bool` field.
macro_rules! label_routes_method {
    () => {
        /// Whether this layer's metrics of plain HTTP requests have a `route` label: the path that axum has matched, or
        /// else that of the receiver's `route`. Past 100 routes, it is `other`. Default: `false`.
        #[must_use]
        pub fn label_routes(mut self, label_routes: bool) -> Self {
            self.label_routes = label_routes;
            self
        }
    };
}
