//! A sealed request once it is open: whether it may run, what it costs, and what it is answered.

use bytes::Bytes;
use http::{Method, Response, StatusCode, header::EXPECT};

use super::{
    api_path::{self, Api, ApiPath},
    journal::Retention,
    mint,
    service::Service,
    turns::Kind,
};
use crate::{
    ends::{
        date::{self, DATE_PROBLEM, Freshness},
        http_server::{cashu_error, problem},
        message::{self, InnerRequest},
        mint_info::CHALLENGE,
    },
    failure::Failure,
};

/// A request that was opened, and is a call of the Cashu API.
pub struct Call {
    request: InnerRequest,
    path: ApiPath,
    /// With its question mark, or empty.
    query: String,
}

pub type Served = Result<Response<Bytes>, NotServed>;

/// Why a request that was opened gets no answer of the mint's. These are sent sealed.
pub enum NotServed {
    NotBinaryHttp,
    OutsideWindow,
    Expectation,
    WrongMethod,
    NotApi,
    OtherMint,
    Mint(Failure),
}

impl Call {
    /// Refuses what would be refused whenever it came again.
    pub fn read(plain: &[u8], api: &Api) -> Result<Self, NotServed> {
        let request = message::decode_request(plain).ok_or(NotServed::NotBinaryHttp)?;
        if Freshness::of(&request.headers, date::now()) == Freshness::Expired {
            return Err(NotServed::OutsideWindow);
        }
        // RFC 9458 §5.1: no interim answer can be sealed.
        if request.headers.contains_key(EXPECT) {
            return Err(NotServed::Expectation);
        }
        let target = &request.path_and_query;
        let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
        let path = ApiPath::parse(path).filter(|path| api.has(path)).ok_or(NotServed::NotApi)?;
        if request.method != Method::GET && request.method != Method::POST {
            return Err(NotServed::WrongMethod);
        }
        Ok(Self { path, query: query.to_owned(), request })
    }

    /// Nothing for a call that does not reach the mint.
    pub fn kind(&self) -> Option<Kind> {
        let path = &self.path;
        if self.is_for_cached_info() {
            return None;
        }
        // A check of many quotes at once is hard work for its size.
        if !(path.is_under("/v1/mint") || path.is_under("/v1/melt"))
            || path.call.ends_with("/check")
        {
            return Some(Kind::Work);
        }
        let is_melt = path.is_under("/v1/melt") && !path.is_under("/v1/melt/quote");
        Some(if is_melt { Kind::Melt } else { Kind::Invoice })
    }

    /// Whether its answer is kept for copies. A client sends none of an undated request, and asks
    /// anew for what changes nothing.
    pub fn is_collected(&self) -> bool {
        self.request.method == Method::POST
            && Freshness::of(&self.request.headers, date::now()) == Freshness::Fresh
            && !self.path.only_reads()
    }

    pub fn body_length(&self) -> usize {
        self.request.body.len()
    }

    fn is_for_cached_info(&self) -> bool {
        let has_challenge = CHALLENGE.is_in(self.query.strip_prefix('?'));
        self.request.method == Method::GET && self.path.call == api_path::INFO && !has_challenge
    }

    /// A POST that a relay could still deliver after a whole window must be remembered for longer.
    pub fn retention(&self) -> Retention {
        match Freshness::of(&self.request.headers, date::now()) {
            Freshness::Undated | Freshness::Early if self.request.method == Method::POST => {
                Retention::Lasting
            }
            _ => Retention::Window,
        }
    }

    /// Takes it to the mint, whatever authority it named.
    pub async fn serve(self, service: &Service) -> Served {
        // The date is judged after the waits for a turn and for the disk, just before the mint.
        let freshness = Freshness::of(&self.request.headers, date::now());
        if freshness == Freshness::Early || freshness == Freshness::Expired {
            return Err(NotServed::OutsideWindow);
        }
        if !service.is_for_this_mint(&self.path) {
            return Err(NotServed::OtherMint);
        }
        if self.is_for_cached_info() {
            return service.info_with_entry().await.map_err(NotServed::Mint);
        }
        let Self { request, path, query } = self;
        let url = service.mint.url_of(&format!("{}{query}", path.call)).ok_or(NotServed::NotApi)?;
        let answer = service.mint.ask(request.method, url, &request.headers, request.body).await;
        answer.map_err(|error| NotServed::Mint(Failure::Mint(error)))
    }
}

/// The `result` in metrics.
pub fn label(served: &Served) -> &'static str {
    match served {
        Ok(answer) if answer.status() == StatusCode::TOO_MANY_REQUESTS => "mint_rate_limited",
        Ok(_) => "answered",
        Err(NotServed::OutsideWindow) => "outside_window",
        Err(NotServed::OtherMint) => "other_mint",
        Err(NotServed::Mint(_)) => "mint_failed",
        Err(_) => "not_allowed",
    }
}

impl NotServed {
    pub fn into_response(self) -> Response<Bytes> {
        match self {
            Self::NotBinaryHttp => {
                cashu_error(StatusCode::BAD_REQUEST, "The sealed request is not valid Binary HTTP.")
            }
            Self::OutsideWindow => problem(
                StatusCode::BAD_REQUEST,
                DATE_PROBLEM,
                "The request's date is too far from the gateway's; check your clock.",
            ),
            Self::Expectation => cashu_error(
                StatusCode::EXPECTATION_FAILED,
                "A sealed request cannot have an Expect header.",
            ),
            Self::WrongMethod => {
                cashu_error(StatusCode::METHOD_NOT_ALLOWED, "The Cashu API has only GET and POST.")
            }
            Self::NotApi => cashu_error(
                StatusCode::NOT_FOUND,
                "This gateway does not pass this path on; its operator can let a further part of \
                 the API under /v1 through with --allow-path.",
            ),
            Self::OtherMint => cashu_error(
                StatusCode::NOT_FOUND,
                "This gateway knows no mint at this path; if it is its mint's, the operator must \
                 name it with --mint-url.",
            ),
            Self::Mint(failure) => mint::failed(failure),
        }
    }
}
