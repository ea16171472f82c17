//! An Ed25519 key that a PKCS#11 token has made, and never gives out.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as TokenError, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::types::AuthPin;
use saip_proto::PublicKey;
use saip_proto::registry::Blob;

use super::{KeyStore, failure};
use crate::{Error, stamp};

/// The object identifier 1.3.101.112, in DER.
const ED25519: [u8; 5] = [6, 3, 43, 101, 112];

#[derive(Debug)]
pub struct Token {
    session: Mutex<Session>,
    private: ObjectHandle,
    public: PublicKey,
}

/// Gives the id of the new key in the token.
pub fn generate(module: &Path, token: &str, pin: &str) -> Result<Blob, Error> {
    let object = stamp::random::<16>()?.to_vec();
    let both = [Attribute::Token(true), Attribute::Id(object.clone()), Attribute::Label(b"saip".into())];
    let public = [Attribute::Verify(true), Attribute::EcParams(ED25519.into())];
    let private =
        [Attribute::Sign(true), Attribute::Private(true), Attribute::Sensitive(true), Attribute::Extractable(false)];
    let [public, private] = [&public[..], &private].map(|own| [&both, own].concat());
    log_in(module, token, pin)?
        .generate_key_pair(&Mechanism::EccEdwardsKeyPairGen, &public, &private)
        .map_err(failure)?;
    Ok(Blob(object))
}

impl Token {
    pub fn open(module: &Path, token: &str, pin: &str, object: &[u8]) -> Result<Self, Error> {
        let session = log_in(module, token, pin)?;
        let find = |class| {
            session
                .find_objects(&[Attribute::Class(class), Attribute::Id(object.into())])
                .map_err(failure)?
                .pop()
                .ok_or_else(|| failure("the token does not have this key"))
        };
        let (private, point) = (
            find(ObjectClass::PRIVATE_KEY)?,
            session.get_attributes(find(ObjectClass::PUBLIC_KEY)?, &[AttributeType::EcPoint]),
        );
        // Some tokens wrap the point in DER.
        let point = if let [Attribute::EcPoint(point)] = &point.map_err(failure)?[..] {
            point.last_chunk().copied()
        } else {
            None
        };
        Ok(Self {
            public: PublicKey::from_bytes(point.ok_or_else(|| failure("the key is not Ed25519"))?),
            private,
            session: session.into(),
        })
    }
}

impl KeyStore for Token {
    fn public_key(&self) -> Option<PublicKey> {
        Some(self.public)
    }

    fn sign(&self, message: &[u8]) -> Result<[u8; 64], Error> {
        let (session, pure) =
            (self.session.lock().unwrap_or_else(PoisonError::into_inner), EddsaParams::new(EddsaSignatureScheme::Pure));
        session
            .sign(&Mechanism::Eddsa(pure), self.private, message)
            .map_err(failure)?
            .try_into()
            .map_err(|_| failure("the signature is not Ed25519"))
    }
}

fn log_in(module: &Path, token: &str, pin: &str) -> Result<Session, Error> {
    let library = Pkcs11::new(module).map_err(|error| failure(format!("cannot load {}: {error}", module.display())))?;
    // Another key of this process may be in the same token.
    let unless_done = |result| match result {
        Err(TokenError::Pkcs11(RvError::CryptokiAlreadyInitialized | RvError::UserAlreadyLoggedIn, _)) => Ok(()),
        Err(TokenError::Pkcs11(RvError::PinIncorrect, _)) => Err(failure("the PIN is wrong")),
        result => result.map_err(failure),
    };
    unless_done(library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)))?;
    let slots = library.get_slots_with_initialized_token().map_err(failure)?;
    let slot = slots.into_iter().find(|slot| library.get_token_info(*slot).is_ok_and(|info| info.label() == token));
    let session = library
        .open_rw_session(slot.ok_or_else(|| failure(format!("no token has the label {token:?}")))?)
        .map_err(failure)?;
    unless_done(session.login(UserType::User, Some(&AuthPin::from(pin)))).map(|()| session)
}
