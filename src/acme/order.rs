//! One attempt to get a certificate.
//!
//! An attempt resumes the order in the cache, or places a new one and answers its challenges. Then
//! it sends the signing request, and downloads the certificate.

use std::{sync::Arc, time::Duration};

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeType, Identifier, NewOrder,
    Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, KeyPair};
use rustls::{
    crypto::aws_lc_rs::sign::any_supported_type, pki_types::PrivateKeyDer, sign::CertifiedKey,
};

use super::{cache::Cache, error::OrderError};
use crate::{certificates::Certificates, config::KeyedCertificate};

const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(120));
/// How long a saved order is resumed rather than replaced. Let's Encrypt allows one more
/// certificate for the same names every 34 hours.
const KEEP_ISSUED: Duration = Duration::from_secs(34 * 3600);
/// How long a saved order is kept although the CA does not know it. A CA's replicas may lag, and
/// not know an order that it has just taken.
const KEEP_UNKNOWN: Duration = Duration::from_secs(600);

pub struct Attempt<'a> {
    pub account: &'a Account,
    pub domains: &'a [String],
    pub certificates: &'a Certificates,
    pub cache: &'a Cache,
}

/// An order that has passed its challenges, and the key that its certificate will be for.
struct ValidatedOrder {
    order: Order,
    key: KeyPair,
}

impl Attempt<'_> {
    /// From the moment that the CA may issue, the order and its key are on disk. So a failed
    /// download is tried again, even after a restart, and costs no second certificate.
    pub async fn run(
        &self,
        replaced: Option<CertificateIdentifier<'_>>,
    ) -> Result<KeyedCertificate, OrderError> {
        let ValidatedOrder { mut order, key } = match self.resume().await? {
            Some(unfinished) => unfinished,
            None => self.begin(replaced).await?,
        };
        if order.state().status == OrderStatus::Ready {
            let mut parameters = CertificateParams::new(self.domains)?;
            parameters.distinguished_name = DistinguishedName::new();
            let signing_request = parameters.serialize_request(&key)?;
            order.finalize_csr(signing_request.der()).await?;
        }
        let chain = order.poll_certificate(&POLLING).await?;
        let pem = key.serialize_pem() + &chain;
        let certificate = KeyedCertificate::from_pem(pem.as_bytes())?;
        self.cache.save_certificate(&pem);
        Ok(certificate)
    }

    /// The order in the cache, unless there is none or it is of no more use.
    async fn resume(&self) -> Result<Option<ValidatedOrder>, OrderError> {
        let Some(saved) = self.cache.order() else { return Ok(None) };
        if saved.age >= KEEP_ISSUED {
            return Ok(None);
        }
        let mut order = match self.account.order(saved.url).await {
            Ok(order) => order,
            Err(error) if is_not_found(&error) && saved.age > KEEP_UNKNOWN => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        if order.state().status == OrderStatus::Invalid {
            return Ok(None);
        }
        Ok(Some(ValidatedOrder { order, key: saved.key }))
    }

    /// Places a new order, has the CA validate its names, and saves it.
    async fn begin(
        &self,
        replaced: Option<CertificateIdentifier<'_>>,
    ) -> Result<ValidatedOrder, OrderError> {
        let mut order = self.place_order(replaced).await?;
        self.answer_challenges(&mut order).await?;
        if !matches!(order.poll_ready(&POLLING).await, Ok(OrderStatus::Ready)) {
            return Err(why_invalid(&mut order).await);
        }
        let key = KeyPair::generate()?;
        self.cache.save_order(order.url(), &key);
        Ok(ValidatedOrder { order, key })
    }

    async fn place_order(
        &self,
        replaced: Option<CertificateIdentifier<'_>>,
    ) -> Result<Order, OrderError> {
        let names: Vec<_> = self.domains.iter().cloned().map(Identifier::Dns).collect();
        // Naming the old certificate exempts an order from rate limits, but a CA may refuse it.
        if let Some(replaced) = replaced {
            let replacing = NewOrder::new(&names).replaces(replaced);
            if let Ok(order) = self.account.new_order(&replacing).await {
                return Ok(order);
            }
        }
        Ok(self.account.new_order(&NewOrder::new(&names)).await?)
    }

    /// Gives the listener a proof for each name that needs one, and tells the CA to check it.
    async fn answer_challenges(&self, order: &mut Order) -> Result<(), OrderError> {
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization?;
            if authorization.status == AuthorizationStatus::Valid {
                continue;
            }
            let mut challenge =
                authorization.challenge(ChallengeType::TlsAlpn01).ok_or(OrderError::NoChallenge)?;
            let domain = challenge.identifier().to_string();
            let proof =
                challenge_certificate(&domain, challenge.key_authorization().digest().as_ref())?;
            self.certificates.challenges.lock().insert(domain, Arc::new(proof));
            challenge.set_ready().await?;
        }
        Ok(())
    }
}

fn is_not_found(error: &instant_acme::Error) -> bool {
    matches!(error, instant_acme::Error::Api(problem) if problem.status == Some(404))
}

/// The self-signed certificate that answers a TLS-ALPN-01 challenge (RFC 8737).
fn challenge_certificate(domain: &str, digest: &[u8]) -> Result<CertifiedKey, OrderError> {
    let key = KeyPair::generate()?;
    let mut parameters = CertificateParams::new([domain.to_owned()])?;
    parameters.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    let certificate = parameters.self_signed(&key)?.der().clone();
    let signing_key = any_supported_type(&PrivateKeyDer::Pkcs8(key.serialize_der().into()))?;
    Ok(CertifiedKey::new(vec![certificate], signing_key))
}

/// The CA's reason for the first challenge that failed.
async fn why_invalid(order: &mut Order) -> OrderError {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        let Ok(state) = authorization.refresh().await else { continue };
        let problem = state.challenges.iter().find_map(|challenge| challenge.error.as_ref());
        if let Some(problem) = problem {
            return OrderError::ChallengeFailed(problem.clone());
        }
    }
    OrderError::NotValidated
}
