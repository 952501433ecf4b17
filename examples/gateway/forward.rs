//! What a proxy changes in a message that it forwards, by RFC 9110, section 7.6.

use axum::body::Body;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, Version, header};
use http_body::Body as _;
use tower_deadline::BoxError;

/// The headers that belong to one connection, besides those that `Connection` lists.
const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Counts this hop in `Max-Forwards`, and says whether the request has to stop here.
pub fn is_last_hop(request: &mut Request<Body>) -> bool {
    let hops = request.headers().get(header::MAX_FORWARDS).and_then(|it| it.to_str().ok());
    let is_counted = [Method::TRACE, Method::OPTIONS].contains(request.method());
    match hops.and_then(|hops| hops.parse::<u64>().ok()).filter(|_| is_counted) {
        Some(0) => return true,
        Some(hops) => drop(request.headers_mut().insert(header::MAX_FORWARDS, (hops - 1).into())),
        None => {}
    }
    false
}

/// Makes `request` one for `upstream`, in HTTP/2 or HTTP/1.1.
pub fn request(request: &mut Request<Body>, upstream: &Uri, http2: bool) -> Result<(), BoxError> {
    let mut uri = upstream.clone().into_parts();
    uri.path_and_query = request.uri().path_and_query().cloned().or(uri.path_and_query);
    *request.uri_mut() = uri.try_into()?;
    let version = if http2 { Version::HTTP_2 } else { Version::HTTP_11 };
    let received = std::mem::replace(request.version_mut(), version);
    let is_open_ended =
        !request.body().is_end_stream() && request.body().size_hint().exact().is_none();

    let headers = request.headers_mut();
    let takes_trailers = items(headers, header::TE).any(|it| it.eq_ignore_ascii_case("trailers"));
    headers.remove(header::HOST);
    pass_on(headers, received)?;
    if takes_trailers {
        headers.try_insert(header::TE, HeaderValue::from_static("trailers"))?;
    }
    if http2 {
        return Ok(());
    }
    if takes_trailers {
        headers.try_insert(header::CONNECTION, HeaderValue::from_static("te"))?;
    }
    // Without this, hyper takes a GET to have no body.
    if is_open_ended {
        headers.try_insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"))?;
    }
    // HTTP/2 may split this one header, and HTTP/1 must not (RFC 9113, section 8.2.3).
    let cookies: Vec<_> = headers.get_all(header::COOKIE).iter().map(|it| it.as_bytes()).collect();
    if cookies.len() > 1 {
        let joined = cookies.join(&b"; "[..]).try_into()?;
        headers.try_insert(header::COOKIE, joined)?;
    }
    Ok(())
}

pub fn response<B>(response: &mut Response<B>) -> Result<(), BoxError> {
    let received = std::mem::take(response.version_mut());
    pass_on(response.headers_mut(), received)
}

/// Removes what belongs to the connection that a message came on, and adds this hop to `Via`.
fn pass_on(headers: &mut HeaderMap, received: Version) -> Result<(), BoxError> {
    let listed: Vec<_> = items(headers, header::CONNECTION).map(str::to_owned).collect();
    for name in listed.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
    let via = match received {
        Version::HTTP_10 => "1.0 gateway",
        Version::HTTP_2 => "2 gateway",
        _ => "1.1 gateway",
    };
    headers.try_append(header::VIA, HeaderValue::from_static(via))?;
    Ok(())
}

/// The comma-separated items in all the headers of this name.
fn items(headers: &HeaderMap, name: header::HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
}
