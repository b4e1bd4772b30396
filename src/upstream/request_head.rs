//! The head of a request, complete before a connection is chosen for it.

use http::{HeaderName, HeaderValue, Method, Request, header::HOST};

use crate::net::url::Url;

/// Nothing below adds to it but the framing that HTTP itself needs.
pub struct RequestHead<'a> {
    pub method: Method,
    pub url: &'a Url,
    pub fields: Vec<(HeaderName, HeaderValue)>,
}

impl RequestHead<'_> {
    pub fn for_http1<B>(&self, body: B) -> Request<B> {
        let mut request = Request::new(body);
        *request.uri_mut() = self.url.path_and_query.clone();
        request.headers_mut().insert(HOST, self.url.host_header.clone());
        self.fill(request)
    }

    pub fn for_http2(&self) -> Request<()> {
        let mut request = Request::new(());
        *request.uri_mut() = self.url.absolute.clone();
        self.fill(request)
    }

    fn fill<B>(&self, mut request: Request<B>) -> Request<B> {
        *request.method_mut() = self.method.clone();
        for (name, value) in &self.fields {
            request.headers_mut().append(name, value.clone());
        }
        request
    }
}
