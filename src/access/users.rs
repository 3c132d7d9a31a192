//! The users file: htpasswd lines with bcrypt or Argon2 hashes.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use argon2::{Argon2, PasswordHash, PasswordVerifier};
use aws_lc_rs::hmac;
use tokio::sync::Semaphore;

use super::error::AccessError;
use super::failed_passwords::FailedPasswords;
use crate::store::{InvalidName, JarName};

/// How many passwords are hashed at once. Hashing is slow on purpose, and Argon2 takes memory too.
const HASHES_AT_ONCE: usize = 2;

/// The proxy's users, and what is needed to check their passwords.
pub(crate) struct Users {
    users: HashMap<JarName, User>,
    /// The hash to check for an unknown name, which then takes as long to refuse as a known one.
    decoy: Arc<Hash>,
    /// The key of each `User::verified`. It is random, so a digest is of no use outside this process.
    key: hmac::Key,
    hashing: Arc<Semaphore>,
    failed_passwords: FailedPasswords,
}

struct User {
    hash: Arc<Hash>,
    /// The keyed digest of the password, once it has been verified.
    verified: OnceLock<hmac::Tag>,
}

/// What can be told of a password without the slow hash, if it is not refused outright.
enum QuickCheck {
    /// The password is the one that was verified earlier against this hash.
    Verified(Arc<Hash>),
    NeedsHashing,
}

/// A password's hash, from the users file.
#[derive(PartialEq)]
pub(crate) enum Hash {
    Bcrypt(String),
    Argon2(Box<PasswordHash>),
}

/// What is wrong with a users file. A message gives the line's number, and never quotes the line.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UsersError {
    #[error("line {0}: expected NAME:HASH")]
    NoHash(usize),
    #[error("line {0}: {1}")]
    BadName(usize, InvalidName),
    #[error("line {0}: not a bcrypt or Argon2 hash. Make one with `htpasswd -B`")]
    BadHash(usize),
    #[error("line {0}: {1} is listed twice")]
    Repeated(usize, JarName),
    #[error("it lists no users. Add one with `htpasswd -B FILE NAME`")]
    Empty,
    #[error("the system has no random numbers")]
    NoRandomness,
}

impl Users {
    pub(crate) fn parse(text: &str) -> Result<Self, UsersError> {
        let mut users = HashMap::new();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (name, hash) = parse_line(line, number)?;
            let user = User { hash: Arc::new(hash), verified: OnceLock::new() };
            if users.insert(name.clone(), user).is_some() {
                return Err(UsersError::Repeated(number, name));
            }
        }
        let any_user = users.values().next().ok_or(UsersError::Empty)?;
        let decoy = any_user.hash.clone();
        let key = hmac::Key::generate(hmac::HMAC_SHA256, &aws_lc_rs::rand::SystemRandom::new());
        let key = key.map_err(|_| UsersError::NoRandomness)?;
        Ok(Self {
            users,
            decoy,
            key,
            failed_passwords: FailedPasswords::new(),
            hashing: Arc::new(Semaphore::new(HASHES_AT_ONCE)),
        })
    }

    /// Returns a list of one user, whose password must be too random to need a slow hash.
    pub(crate) fn one(name: &str, password: &str) -> Result<Self, UsersError> {
        const LOWEST_COST: u32 = 4;
        let hash = bcrypt::hash(password, LOWEST_COST).map_err(|_| UsersError::NoRandomness)?;
        Self::parse(&format!("{name}:{hash}"))
    }

    /// Checks a user's password, and returns the user's hash if it is right.
    pub(crate) async fn verify(
        &self,
        address: IpAddr,
        name: &JarName,
        password: Vec<u8>,
    ) -> Result<Arc<Hash>, AccessError> {
        if let QuickCheck::Verified(hash) = self.check_without_hashing(address, name, &password)? {
            return Ok(hash);
        }
        let Ok(permit) = self.hashing.clone().acquire_owned().await else {
            return Err(AccessError::WrongCredentials);
        };
        // Of many first requests at once, the later ones find the work done.
        if let QuickCheck::Verified(hash) = self.check_without_hashing(address, name, &password)? {
            return Ok(hash);
        }

        let user = self.users.get(name);
        let hash = user.map_or(&self.decoy, |user| &user.hash).clone();
        let digest = hmac::sign(&self.key, &password);
        // The permit goes with the work, which runs on if the client leaves. It comes back, so that
        // the next request in line sees this result recorded.
        let hashed = tokio::task::spawn_blocking(move || (hash.matches(&password), permit)).await;
        let is_match = hashed.as_ref().is_ok_and(|(is_match, _permit)| *is_match);
        match user {
            Some(user) if is_match => {
                user.verified.set(digest).ok();
                Ok(user.hash.clone())
            }
            _ => Err(self.record_failure(address, name)),
        }
    }

    /// Applies the limits on wrong passwords, and compares with the password last verified, if any.
    fn check_without_hashing(
        &self,
        address: IpAddr,
        name: &JarName,
        password: &[u8],
    ) -> Result<QuickCheck, AccessError> {
        // Once the tries are used up, even the right password is refused, or guessing could go on.
        if self.failed_passwords.blocks_user(address, name) {
            return Err(AccessError::TooManyFailures);
        }
        if let Some(user) = self.users.get(name)
            && let Some(digest) = user.verified.get()
        {
            if hmac::verify(&self.key, password, digest.as_ref()).is_err() {
                return Err(self.record_failure(address, name));
            }
            return Ok(QuickCheck::Verified(user.hash.clone()));
        }
        if self.failed_passwords.blocks_address(address) {
            return Err(AccessError::TooManyFailures);
        }
        Ok(QuickCheck::NeedsHashing)
    }

    /// Counts a wrong password, and returns the error for its client.
    fn record_failure(&self, address: IpAddr, name: &JarName) -> AccessError {
        let was_blocked = self.failed_passwords.blocks_address(address);
        self.failed_passwords.record(address, name);
        if was_blocked { AccessError::TooManyFailures } else { AccessError::WrongCredentials }
    }

    /// True if the file lists `name` with exactly this hash.
    pub(crate) fn has(&self, name: &JarName, hash: &Hash) -> bool {
        self.users.get(name).is_some_and(|user| *user.hash == *hash)
    }
}

fn parse_line(line: &str, number: usize) -> Result<(JarName, Hash), UsersError> {
    // A third field is a comment.
    let mut fields = line.split(':').map(str::trim);
    let (Some(name), Some(hash)) = (fields.next(), fields.next()) else {
        return Err(UsersError::NoHash(number));
    };
    let name = JarName::new(name.as_bytes()).map_err(|error| UsersError::BadName(number, error))?;
    let hash = Hash::parse(hash).ok_or(UsersError::BadHash(number))?;
    Ok((name, hash))
}

impl Hash {
    fn parse(text: &str) -> Option<Self> {
        if text.parse::<bcrypt::HashParts>().is_ok() {
            return Some(Self::Bcrypt(text.into()));
        }
        let hash = PasswordHash::new(text).ok()?;
        let usable = argon2::Algorithm::try_from(hash.algorithm.as_str()).is_ok()
            && argon2::Params::try_from(&hash).is_ok()
            && hash.hash.is_some();
        usable.then(|| Self::Argon2(Box::new(hash)))
    }

    fn matches(&self, password: &[u8]) -> bool {
        match self {
            Self::Bcrypt(hash) => bcrypt::verify(password, hash).unwrap_or(false),
            Self::Argon2(hash) => Argon2::default().verify_password(password, &**hash).is_ok(),
        }
    }
}

#[cfg(test)]
mod tests {
    use argon2::PasswordHasher;

    use super::*;

    #[tokio::test]
    async fn both_kinds_of_hash_verify_and_are_remembered() {
        let bcrypt = bcrypt::hash("pw:a", 4).unwrap().replace("$2b$", "$2y$");
        let argon2 = Argon2::default().hash_password(b"pw b").unwrap();
        let users = Users::parse(&format!("# staff\n\n a : {bcrypt}:Ann \nb:{argon2}")).unwrap();
        let verify = async |name: &str, password: &str| {
            users
                .verify([127, 0, 0, 1].into(), &name.parse().unwrap(), password.into())
                .await
                .is_ok()
        };
        for (name, password, expected) in [
            ("a", "pw:a", true),
            ("a", "pw b", false),
            ("b", "pw b", true),
            ("b", "", false),
            ("c", "pw:a", false),
            ("c", "pw b", false),
        ] {
            assert_eq!(verify(name, password).await, expected, "{name} {password}");
        }
        users.hashing.close();
        assert!(verify("a", "pw:a").await, "a verified password needs no hashing");
    }

    #[test]
    fn errors_name_the_line_and_keep_the_secret() {
        let good = format!("a:{}", bcrypt::hash("x", 4).unwrap());
        for (line, problem) in [
            ("hunter2", "line 2: expected NAME:HASH"),
            ("b:hunter2", "line 2: not a bcrypt"),
            ("b:$apr1$hunter2$abcdefghijklmnopqrstuv", "line 2: not a bcrypt"),
            ("b:$argon2id$hunter2", "line 2: not a bcrypt"),
            ("a/b:hunter2", "line 2: a jar name"),
            (&good, "line 2: a is listed twice"),
        ] {
            let error = Users::parse(&format!("{good}\n{line}")).err().unwrap().to_string();
            assert!(error.starts_with(problem), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
        assert!(Users::parse("# nobody").err().unwrap().to_string().contains("no users"));
    }
}
