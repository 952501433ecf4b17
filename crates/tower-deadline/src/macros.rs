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
            self.entry.site = $crate::telemetry::Site::named(name);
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
            self.on_timeout = Some($crate::callback::Callback(std::sync::Arc::new(callback)));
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

/// `?` for a `call`, whose refusals come from its future. `$future` wraps a `Bounded`.
macro_rules! or_refuse {
    ($result:expr, $future:expr) => {
        match $result {
            Ok(value) => value,
            Err(error) => return $future($crate::run::Bounded::refused(error)),
        }
    };
}

/// Evaluates `$work`, a future, in the context of an admitted request, and puts it under a guard.
/// A function would take a closure, and the request would be copied into that.
macro_rules! bounded {
    ($admitted:expr, $ticket:expr, $work:expr) => {{
        let mut scope = $admitted.scope($ticket);
        let entered = $admitted.enter(&mut scope);
        // Leaving a scope does not panic. Told so, the compiler builds the work in its place.
        let work = std::mem::ManuallyDrop::new($work);
        drop(entered);
        let work = std::mem::ManuallyDrop::into_inner(work);
        $crate::run::Bounded::Running { work, guard: $admitted.guard(scope) }
    }};
}

/// A span at debug level, with empty fields. Unlike tracing's own, it costs nothing when there is
/// no subscriber and the `log` feature is on.
macro_rules! layer_span {
    ($name:literal, $site:expr, $($field:ident),*) => {
        if tracing::level_filters::LevelFilter::current() >= tracing::Level::DEBUG {
            tracing::debug_span!($name, layer = $site.name(), $($field = tracing::field::Empty),*)
        } else {
            tracing::Span::none()
        }
    };
}
