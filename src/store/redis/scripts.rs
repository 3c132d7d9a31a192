//! The Lua scripts that Redis runs for us. Only this file knows the order of their arguments.

use std::time::Duration;

use redis::{Cmd, FromRedisValue, ParsingError, Value, cmd};

use super::fields::{IdleMark, JarFields, JarVersion};
use crate::cookie::Timestamp;
use crate::store::budget::UnsavedUses;

const READ_JAR: &str = include_str!("read.lua");
const WRITE_JAR: &str = include_str!("write.lua");
const WRITE_INDEX: &str = include_str!("inside.lua");
const WRITE_JAR_AND_INDEX: &str = concat!(include_str!("write.lua"), include_str!("inside.lua"));
const SAVE_USES: &str = "if redis.call('HGET', KEYS[1], 'version') == ARGV[1] then
    for i = 2, #ARGV, 2 do
        if (tonumber(redis.call('HGET', KEYS[1], ARGV[i])) or 0) < tonumber(ARGV[i + 1]) then
            redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1])
        end
    end end";
const SWAP_NOTE: &str = "local note = redis.call('GET', KEYS[1]) or ''
    if note == ARGV[1] then redis.call('SET', KEYS[1], ARGV[2]) end
    return note == ARGV[1]";
const REWRITE_NOTE: &str = "redis.call('SET', KEYS[1], redis.call('GET', KEYS[1]) or '')";

/// The longest lifetime that a key is given. Lua's numbers hold it exactly, even with a time added.
const MAX_LIFETIME_MS: u128 = 1 << 48;

/// What a script found when it compared the caller's version of a jar with the stored one.
pub(super) enum VersionCheck {
    /// The caller's version was current. If the script writes, it has written.
    Matched,
    /// Redis has another version, which is this one. Nothing was written.
    Stale(JarFields),
}

/// The arguments of `write.lua` and `inside.lua`.
pub(super) struct JarWrite<'a> {
    /// `ARGV[1]`: the version that the edits ran on.
    pub old_version: &'a JarVersion,
    /// `ARGV[2]`: the version to store. `Absent` deletes the jar.
    pub new_version: &'a JarVersion,
    /// `ARGV[3]`: when the jar was last used.
    pub last_used: Timestamp,
    /// `ARGV[4]`: the jar's name inside its owner's, or empty for an owner's own jar.
    pub member: Option<&'a str>,
    /// `ARGV[5]`: the time by our clock.
    pub now: Timestamp,
    /// `ARGV[6]`: how long the jar's key is to live, or empty for no limit.
    pub lifetime: Option<Duration>,
    /// `ARGV[7]`: the setting that `lifetime` was worked out from.
    pub idle_mark: IdleMark,
    /// From `ARGV[8]` on: two arguments for each cookie.
    pub cookies: Vec<CookieWrite>,
}

/// A change to one cookie. It is sent as the sequence number and the record, which is empty to
/// delete.
pub(super) enum CookieWrite {
    Put { sequence: i64, record: String },
    Delete { sequence: i64 },
}

impl JarWrite<'_> {
    /// Returns the command that writes the jar, if it still has `old_version`.
    pub(super) fn to_jar(&self, jar_key: &str) -> Cmd {
        let mut command = eval(WRITE_JAR, &[jar_key]);
        self.add_all_arguments(&mut command);
        command
    }

    /// Returns the command that enters the jar in the index of its owner's jars.
    pub(super) fn to_index(&self, index_key: &str) -> Cmd {
        let mut command = eval(WRITE_INDEX, &[index_key]);
        self.add_shared_arguments(&mut command);
        command
    }

    /// Returns the command that writes the jar and its entry in the index, as one step.
    pub(super) fn to_jar_and_index(&self, jar_key: &str, index_key: &str) -> Cmd {
        let mut command = eval(WRITE_JAR_AND_INDEX, &[jar_key, index_key]);
        self.add_all_arguments(&mut command);
        command
    }

    /// Adds the first six arguments, which both scripts take.
    fn add_shared_arguments(&self, command: &mut Cmd) {
        let lifetime = match self.lifetime {
            Some(lifetime) => lifetime.as_millis().clamp(1, MAX_LIFETIME_MS).to_string(),
            None => String::new(),
        };
        command
            .arg(self.old_version.as_str())
            .arg(self.new_version.as_str())
            .arg(self.last_used.unix_millis())
            .arg(self.member.unwrap_or_default())
            .arg(self.now.unix_millis())
            .arg(lifetime);
    }

    fn add_all_arguments(&self, command: &mut Cmd) {
        self.add_shared_arguments(command);
        command.arg(self.idle_mark.as_str());
        for cookie in &self.cookies {
            match cookie {
                CookieWrite::Put { sequence, record } => command.arg(sequence).arg(record),
                CookieWrite::Delete { sequence } => command.arg(sequence).arg(""),
            };
        }
    }
}

/// Returns the command that fetches a jar, unless it still has the version `known`.
pub(super) fn read_jar(jar_key: &str, known: &JarVersion) -> Cmd {
    eval(READ_JAR, &[jar_key]).arg(known.as_str()).take()
}

/// Returns the command that moves a jar's times of use forward, if the jar still has `version`.
pub(super) fn save_uses(jar_key: &str, version: &JarVersion, uses: &UnsavedUses) -> Cmd {
    let mut command = eval(SAVE_USES, &[jar_key]);
    command.arg(version.as_str());
    command.arg("used").arg(uses.latest.unix_millis());
    for (sequence, time) in &uses.by_sequence {
        command.arg(format!("access:{sequence}")).arg(time.unix_millis());
    }
    command
}

/// Returns the command that sets a note to `new` if it is still `old`, and says whether it was.
pub(super) fn swap_note(note_key: &str, old: &str, new: &str) -> Cmd {
    eval(SWAP_NOTE, &[note_key]).arg(old).arg(new).take()
}

/// Returns the command that sets a note to the value that it already has.
pub(super) fn rewrite_note(note_key: &str) -> Cmd {
    eval(REWRITE_NOTE, &[note_key])
}

fn eval(script: &str, keys: &[&str]) -> Cmd {
    cmd("EVAL").arg(script).arg(keys.len()).arg(keys).take()
}

/// A script returns nil if the versions match, and otherwise the jar's hash.
impl FromRedisValue for VersionCheck {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        Ok(match FromRedisValue::from_redis_value(value)? {
            None => Self::Matched,
            Some(hash) => Self::Stale(JarFields(hash)),
        })
    }
}

#[cfg(test)]
mod tests {
    use redis::Arg;

    use super::*;

    /// Returns what follows `EVAL` and the script's text.
    fn arguments(command: &Cmd) -> Vec<&str> {
        let mut texts = Vec::new();
        for argument in command.args_iter().skip(2) {
            let Arg::Simple(bytes) = argument else { panic!("a cursor") };
            texts.push(str::from_utf8(bytes).unwrap());
        }
        texts
    }

    #[test]
    fn a_write_has_its_arguments_where_the_scripts_expect_them() {
        let write = JarWrite {
            old_version: &JarVersion::Absent,
            new_version: &JarVersion::Stored("new".into()),
            last_used: Timestamp::from_unix_millis(30),
            member: Some("shop"),
            now: Timestamp::from_unix_millis(50),
            lifetime: Some(Duration::ZERO),
            idle_mark: IdleMark::default(),
            cookies: vec![
                CookieWrite::Put { sequence: 8, record: "{}".into() },
                CookieWrite::Delete { sequence: 9 },
            ],
        };
        assert_eq!(
            arguments(&write.to_jar_and_index("jar", "index")),
            ["2", "jar", "index", "", "new", "30", "shop", "50", "1", "", "8", "{}", "9", ""]
        );
        assert_eq!(
            arguments(&write.to_index("index")),
            ["1", "index", "", "new", "30", "shop", "50", "1"]
        );
    }
}
