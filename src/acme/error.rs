//! Why there is no certificate from the CA.

use instant_acme::Problem;

use crate::config::PemError;

const CHECK_NAMES: &str = "check that the names lead to this listener on port 443";

#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    /// The CA refused a request, or could not be asked.
    #[error(transparent)]
    Request(#[from] instant_acme::Error),
    #[error("the CA took too long")]
    Timeout,
    #[error("the CA offers no TLS-ALPN-01")]
    NoChallenge,
    #[error("{0}; {CHECK_NAMES}")]
    ChallengeFailed(Problem),
    /// The order did not become ready, and the CA gave no reason.
    #[error("the CA could not validate the names; {CHECK_NAMES}")]
    NotValidated,
    /// What the CA issued cannot be served.
    #[error(transparent)]
    UnusableCertificate(#[from] PemError),
    /// A key, a signing request or a challenge's certificate cannot be made.
    #[error(transparent)]
    Generation(#[from] rcgen::Error),
    #[error(transparent)]
    UnusableChallengeKey(#[from] rustls::Error),
    #[error(transparent)]
    UnsavableAccount(#[from] serde_json::Error),
}
