//! Keys in a TPM 2.0. Few have Ed25519, so a seed is sealed and used in memory, while a secret stays in the chip.
//!
//! The parent and the attestation key are primary keys, which the chip derives anew from the same template. So nothing
//! is stored in it, and clearing it ends every key.

use std::sync::{Mutex, PoisonError};

use saip_proto::registry::Blob;
use saip_proto::{PrivateKey, PublicKey, SigningKey};
use tss_esapi::attributes::ObjectAttributesBuilder;
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::algorithm::{HashingAlgorithm::Sha256, PublicAlgorithm};
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{
    CreatePrimaryKeyResult, Digest, EccPoint, EccScheme, HashScheme, KeyDerivationFunctionScheme, KeyedHashScheme,
    PcrSelectionList, PcrSlot, Public, PublicBuilder, PublicEccParametersBuilder, PublicKeyedHashParameters, Signature,
    SignatureScheme, SymmetricDefinitionObject,
};
use tss_esapi::traits::{Marshall, UnMarshall};
use tss_esapi::{Context, TctiNameConf};
use zeroize::Zeroizing;

use super::{KeyStore, Quote, failure, memory};
use crate::Error;

type Tss<T> = tss_esapi::Result<T>;

#[derive(Debug)]
pub struct Chip {
    context: Mutex<Context>,
    object: KeyHandle,
    /// `None` for a secret.
    unsealed: Option<PrivateKey>,
}

/// A key as the chip gives it out, which only that chip can load.
pub struct Sealed {
    pub public: Blob,
    pub private: Blob,
}

pub fn import(tcti: &str, key: &[u8], is_secret: bool) -> Result<Sealed, Error> {
    let mut context = connect(tcti)?;
    let mut create = || {
        let scheme = if is_secret { KeyedHashScheme::HMAC_SHA_256 } else { KeyedHashScheme::Null };
        let template = template(PublicAlgorithm::KeyedHash, |it| it.with_sign_encrypt(is_secret))?
            .with_keyed_hash_parameters(PublicKeyedHashParameters::new(scheme))
            .with_keyed_hash_unique_identifier(Digest::default());
        let parent = parent(&mut context)?;
        let made = context.create(parent, template.build()?, None, Some(key.try_into()?), None, None)?;
        Tss::Ok(Sealed { public: Blob(made.out_public.marshall()?), private: Blob(made.out_private.to_vec()) })
    };
    create().map_err(failure)
}

impl Chip {
    pub fn open(tcti: &str, public: &[u8], private: &[u8], is_secret: bool) -> Result<Self, Error> {
        let mut context = connect(tcti)?;
        let mut load = || {
            let parent = parent(&mut context)?;
            let object = context.load(parent, private.try_into()?, Public::unmarshall(public)?)?;
            unload(&mut context, parent).map(|()| object)
        };
        let object = load()
            .map_err(|error| failure(format!("the TPM does not load the key, which may be another chip's: {error}")))?;
        let seed = (!is_secret).then(|| context.unseal(object.into()).map_err(failure)).transpose()?;
        Ok(Self { unsealed: seed.map(|seed| memory::private_key(&seed)).transpose()?, context: context.into(), object })
    }

    fn with<T>(&self, work: impl FnOnce(&mut Context) -> Tss<T>) -> Result<T, Error> {
        work(&mut self.context.lock().unwrap_or_else(PoisonError::into_inner)).map_err(failure)
    }
}

impl KeyStore for Chip {
    fn public_key(&self) -> Option<PublicKey> {
        self.unsealed.as_ref().map(PrivateKey::public_key)
    }

    fn sign(&self, message: &[u8]) -> Result<[u8; 64], Error> {
        self.unsealed
            .as_ref()
            .map(|key| SigningKey::sign(key, message))
            .ok_or_else(|| failure("it holds no Ed25519 key"))
    }

    fn hmac(&self, message: &[u8]) -> Result<Zeroizing<[u8; 32]>, Error> {
        let hmac = self.with(|context| context.hmac(self.object.into(), message.try_into()?, Sha256))?;
        hmac.value().try_into().map(Zeroizing::new).map_err(failure)
    }

    fn quote(&self, challenge: &[u8; 32]) -> Result<Option<Quote>, Error> {
        self.with(|context| {
            let scheme = PublicEccParametersBuilder::new()
                .with_ecc_scheme(EccScheme::EcDsa(HashScheme::new(Sha256)))
                .with_is_signing_key(true);
            let key = primary(context, Hierarchy::Endorsement, scheme, |it| it.with_sign_encrypt(true))?;
            let registers =
                PcrSelectionList::builder().with_selection(Sha256, &[PcrSlot::Slot0, PcrSlot::Slot7]).build()?;
            let quoted = context.quote(key.key_handle, challenge[..].try_into()?, SignatureScheme::Null, registers);
            unload(context, key.key_handle)?;
            let ((attest, Signature::EcDsa(signature)), Public::Ecc { unique, .. }) = (quoted?, key.out_public) else {
                return Ok(None);
            };
            let padded = |number: &[u8]| [&[0; 32][number.len().min(32)..], number].concat();
            Ok(Some(Quote {
                key: [vec![4], padded(unique.x()), padded(unique.y())].concat(),
                attest: attest.marshall()?,
                signature: [padded(signature.signature_r()), padded(signature.signature_s())].concat(),
            }))
        })
    }
}

fn connect(tcti: &str) -> Result<Context, Error> {
    let mut context = tcti
        .parse::<TctiNameConf>()
        .and_then(Context::new)
        .map_err(|error| failure(format!("cannot reach the TPM at {tcti:?}: {error}")))?;
    context.set_sessions((Some(AuthSession::Password), None, None));
    Ok(context)
}

fn parent(context: &mut Context) -> Tss<KeyHandle> {
    let scheme = PublicEccParametersBuilder::new()
        .with_ecc_scheme(EccScheme::Null)
        .with_symmetric(SymmetricDefinitionObject::AES_128_CFB);
    primary(context, Hierarchy::Owner, scheme.with_is_decryption_key(true), |it| it.with_decrypt(true))
        .map(|key| key.key_handle)
}

/// A restricted key on P-256.
fn primary(
    context: &mut Context,
    hierarchy: Hierarchy,
    scheme: PublicEccParametersBuilder,
    usage: fn(ObjectAttributesBuilder) -> ObjectAttributesBuilder,
) -> Tss<CreatePrimaryKeyResult> {
    let scheme = scheme
        .with_curve(EccCurve::NistP256)
        .with_restricted(true)
        .with_key_derivation_function_scheme(KeyDerivationFunctionScheme::Null);
    let template =
        template(PublicAlgorithm::Ecc, |it| usage(it).with_restricted(true).with_sensitive_data_origin(true))?;
    context.create_primary(
        hierarchy,
        template.with_ecc_parameters(scheme.build()?).with_ecc_unique_identifier(EccPoint::default()).build()?,
        None,
        None,
        None,
        None,
    )
}

/// For an object that cannot leave this chip.
fn template(
    algorithm: PublicAlgorithm,
    more: impl FnOnce(ObjectAttributesBuilder) -> ObjectAttributesBuilder,
) -> Tss<PublicBuilder> {
    let attributes = ObjectAttributesBuilder::new()
        .with_fixed_tpm(true)
        .with_fixed_parent(true)
        .with_user_with_auth(true)
        .with_no_da(true);
    Ok(PublicBuilder::new()
        .with_public_algorithm(algorithm)
        .with_name_hashing_algorithm(Sha256)
        .with_object_attributes(more(attributes).build()?))
}

/// A chip has room for few objects.
fn unload(context: &mut Context, key: KeyHandle) -> Tss<()> {
    context.execute_without_session(|context| context.flush_context(key.into()))
}
