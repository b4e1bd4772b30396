//! Keeps one listener's certificate current.
//!
//! It waits until the certificate is due, orders a new one, and then pauses. The pause grows with
//! each order, and starts small again once a certificate has lasted until its renewal.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use instant_acme::{Account, CertificateIdentifier, NewAccount};
use tokio::time::{sleep, timeout};

use super::{
    cache::{Cache, CacheError},
    error::OrderError,
    http::Http,
    order::Attempt,
    schedule::{FIRST_RETRY, HOUR, Window, next_retry, renewal_time},
};
use crate::{
    certificates::Certificates,
    config::{Acme, KeyedCertificate},
    upstream::{Connector, Pools},
};

/// How long one attempt to get a certificate may take.
const ORDER_TIME: Duration = Duration::from_secs(300);
/// The longest `Retry-After` of a CA's that is obeyed.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);
const NO_ACCOUNT: &str = "urn:ietf:params:acme:error:accountDoesNotExist";

pub struct Renewer {
    pub settings: Acme,
    pub certificates: Arc<Certificates>,
    cache: Cache,
    /// The certificate for exactly these names. Until there is one, another may be served.
    own: Option<KeyedCertificate>,
}

/// What a CA says about when to renew a certificate.
struct Suggestion {
    window: Window,
    ask_again_in: Duration,
}

impl Renewer {
    /// Serves a cached certificate at once, without asking the CA.
    pub fn open(settings: &Acme) -> Result<Self, CacheError> {
        let cache = Cache::open(settings)?;
        let certificates = Certificates::new(format!("acme {}", settings.domains.join(",")));
        let own = cache.certificate();
        if let Some(certificate) = &own {
            certificates.install(certificate);
        } else if let Some(certificate) = cache.closest_certificate(settings) {
            certificates.install(&certificate);
            tracing::info!(
                "the names have changed; serving the cached certificate until there is a new one"
            );
        } else {
            tracing::info!(
                "no certificate yet; ordering one, which accepts the CA's terms of service"
            );
        }
        Ok(Self { settings: settings.clone(), certificates, cache, own })
    }

    pub async fn run(mut self, pools: Arc<Pools>) {
        let http = Http::new(Connector::trusting(&pools, self.settings.roots.clone()));
        let domains = self.settings.domains.join(",");
        let mut retry = FIRST_RETRY;
        loop {
            let has_waited = self.wait_until_due(&http).await;
            if has_waited {
                retry = FIRST_RETRY;
            }
            let ordered = match timeout(ORDER_TIME, self.order(&http)).await {
                Ok(ordered) => ordered,
                Err(_) => Err(OrderError::Timeout),
            };
            self.certificates.challenges.lock().clear();
            let asked_for = http.take_retry_after().unwrap_or_default().min(MAX_RETRY_AFTER);
            let wait = retry.max(asked_for);
            match ordered {
                Ok(certificate) => {
                    self.certificates.install(&certificate);
                    let expires = humantime::format_rfc3339_seconds(certificate.not_after);
                    tracing::info!(domains, %expires, "certificate issued");
                    self.own = Some(certificate);
                }
                Err(error) => {
                    if is_unknown_account(&error) {
                        self.cache.forget_account();
                    }
                    tracing::warn!(
                        domains,
                        reason = %error,
                        retry_in = ?wait,
                        "no certificate from the CA"
                    );
                }
            }
            // A success waits too: a certificate that is due as soon as it is issued must not be
            // ordered in a loop.
            sleep(wait).await;
            retry = next_retry(retry, self.certificates.current().as_ref(), SystemTime::now());
        }
    }

    /// Waits until it is time to order a certificate. False if there was no need to wait.
    async fn wait_until_due(&self, http: &Http) -> bool {
        let Some(certificate) = &self.own else { return false };
        let mut window = None;
        let mut ask_at = SystemTime::now();
        let mut has_waited = false;
        loop {
            if SystemTime::now() >= ask_at {
                let mut ask_again_in = 6 * HOUR;
                if let Some(suggestion) = self.suggestion(http, certificate).await {
                    window = Some(suggestion.window);
                    ask_again_in = suggestion.ask_again_in.clamp(HOUR / 60, 24 * HOUR);
                }
                ask_at = SystemTime::now() + ask_again_in;
            }
            let due = renewal_time(certificate, window);
            let now = SystemTime::now();
            if due <= now {
                return has_waited;
            }
            let until_next_step = due.min(ask_at).duration_since(now).unwrap_or_default();
            // The wall clock is asked again every hour, since a suspended machine's timers stop.
            sleep(until_next_step.min(HOUR)).await;
            has_waited = true;
        }
    }

    /// Asks the CA when to renew. `None` if it does not say, or cannot be asked.
    async fn suggestion(&self, http: &Http, certificate: &KeyedCertificate) -> Option<Suggestion> {
        let builder = Account::builder_with_http(Box::new(http.clone()));
        let account = builder.from_credentials(self.cache.account()?).await.ok()?;
        let (info, ask_again_in) = account.renewal_info(&identifier(certificate)?).await.ok()?;
        let suggested = info.suggested_window;
        let window = Window { start: suggested.start.into(), end: suggested.end.into() };
        Some(Suggestion { window, ask_again_in })
    }

    async fn order(&self, http: &Http) -> Result<KeyedCertificate, OrderError> {
        let account = self.account(http).await?;
        let attempt = Attempt {
            account: &account,
            domains: &self.settings.domains,
            certificates: &self.certificates,
            cache: &self.cache,
        };
        attempt.run(self.own.as_ref().and_then(identifier)).await
    }

    /// The cached account, or else a new one.
    async fn account(&self, http: &Http) -> Result<Account, OrderError> {
        let builder = Account::builder_with_http(Box::new(http.clone()));
        if let Some(saved) = self.cache.account() {
            return Ok(builder.from_credentials(saved).await?);
        }
        let contact: Vec<&str> = self.settings.contact.as_deref().into_iter().collect();
        let wanted = NewAccount {
            contact: &contact,
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) =
            builder.create(&wanted, self.settings.directory.absolute.to_string(), None).await?;
        self.cache.save_account(&serde_json::to_vec(&credentials)?);
        Ok(account)
    }
}

fn is_unknown_account(error: &OrderError) -> bool {
    match error {
        OrderError::Request(instant_acme::Error::Api(problem)) => {
            problem.r#type.as_deref() == Some(NO_ACCOUNT)
        }
        _ => false,
    }
}

/// The name by which the CA knows a certificate (RFC 9773).
fn identifier(certificate: &KeyedCertificate) -> Option<CertificateIdentifier<'static>> {
    certificate.certified.cert.first()?.try_into().ok()
}
