//! What is measured: the rows of the tables.

use relay_bench::client::Http;
use std::time::Duration;

pub const LARGE_BYTES: usize = 16 * 1024 * 1024;
const SMALL_BYTES: usize = 1024;

#[derive(Clone, Copy)]
pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    pub measure: Measure,
    pub far_party: Party,
    /// The HTTP version of the far leg. The near leg is always HTTP/1.1.
    pub far_http: Http,
    pub request_bytes: usize,
    pub answer_bytes: usize,
    /// How long the gateway keeps an idle HTTP/1.1 connection.
    pub gateway_idle: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    /// The seconds that a fresh process takes for its first request.
    Transfer,
    /// The milliseconds that it takes for its second request, which follows this pause.
    AfterPause(Duration),
    /// How many requests fail when they come at about the time that the gateway closes.
    Losses,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Party {
    Client,
    Gateway,
}

const UPLOAD: Row = Row {
    name: "upload-h1",
    title: "A far client uploads, HTTP/1.1",
    measure: Measure::Transfer,
    far_party: Party::Client,
    far_http: Http::One,
    request_bytes: LARGE_BYTES,
    answer_bytes: SMALL_BYTES,
    gateway_idle: Duration::from_secs(75),
};

const DOWNLOAD: Row = Row {
    name: "download-h1",
    title: "A far client downloads, HTTP/1.1",
    request_bytes: SMALL_BYTES,
    answer_bytes: LARGE_BYTES,
    ..UPLOAD
};

const ANSWER: Row = Row {
    name: "answer-h1",
    title: "A far gateway answers, HTTP/1.1",
    far_party: Party::Gateway,
    ..DOWNLOAD
};

const FORWARD: Row = Row {
    name: "forward-h1",
    title: "A far gateway takes an upload, HTTP/1.1",
    far_party: Party::Gateway,
    ..UPLOAD
};

const PAUSE: Row = Row {
    name: "pause-10",
    title: "After a pause of 10 s",
    measure: Measure::AfterPause(Duration::from_secs(10)),
    answer_bytes: SMALL_BYTES,
    ..ANSWER
};

pub const ROWS: &[Row] = &[
    UPLOAD,
    Row { name: "upload-h2", title: "A far client uploads, HTTP/2", far_http: Http::Two, ..UPLOAD },
    DOWNLOAD,
    Row {
        name: "download-h2",
        title: "A far client downloads, HTTP/2",
        far_http: Http::Two,
        ..DOWNLOAD
    },
    ANSWER,
    Row {
        name: "answer-h2",
        title: "A far gateway answers, HTTP/2 (nginx: HTTP/1.1)",
        far_http: Http::Two,
        ..ANSWER
    },
    FORWARD,
    Row {
        name: "forward-h2",
        title: "A far gateway takes an upload, HTTP/2 (nginx: HTTP/1.1)",
        far_http: Http::Two,
        ..FORWARD
    },
    PAUSE,
    Row {
        name: "pause-60",
        title: "After a pause of 60 s",
        measure: Measure::AfterPause(Duration::from_secs(60)),
        ..PAUSE
    },
    Row {
        name: "lost",
        title: "A far gateway closes idle connections after 2 s, unannounced",
        measure: Measure::Losses,
        gateway_idle: Duration::from_secs(2),
        ..PAUSE
    },
];
