use std::sync::Arc;

use tower_layer::Layer;

use super::service::ErrorResponse;
use crate::{
    telemetry::site::Site,
    wire::responder::{Custom, answer_methods},
};

/// Turns errors into responses. See the [module](super) for an example.
#[derive(Clone, Debug)]
pub struct ErrorResponseLayer {
    pub(super) site: Site,
    pub(super) custom: Option<Arc<Custom>>,
}

impl ErrorResponseLayer {
    /// A layer that sends the usual answers.
    pub fn new() -> Self {
        Self { site: Site::named("error_response"), custom: None }
    }

    answer_methods!();
}

impl Default for ErrorResponseLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for ErrorResponseLayer {
    type Service = ErrorResponse<S>;

    fn layer(&self, inner: S) -> ErrorResponse<S> {
        ErrorResponse { inner, layer: self.clone() }
    }
}
