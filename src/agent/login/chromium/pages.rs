//! Looking at a browser's pages, and typing and clicking in them.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use url::Url;

use crate::agent::page::{Element, Screen};
use crate::system::browser::{Browser, BrowserError};

const SCREEN_SCRIPT: &str = include_str!("screen.js");
/// A script that makes every shadow tree open. A person sees what is in a closed one too, so we
/// must be able to.
const OPEN_SHADOW_TREES: &str = "{ const attach = Element.prototype.attachShadow; \
    Element.prototype.attachShadow = function (init) { return attach.call(this, { ...init, mode: 'open' }); }; }";
const MAX_FRAMES: usize = 20;

/// The pages of one login in a browser, driven through the DevTools protocol.
pub(super) struct Pages<'a> {
    browser: &'a Browser,
    /// The id of the browser's context that has our pages. It keeps nothing on disk.
    context: Value,
    /// The session of each page or frame that we are attached to, by its target.
    sessions: BTreeMap<String, String>,
    /// Where our script runs in each frame of the latest screen.
    worlds: Vec<ScriptWorld>,
}

/// An isolated world: a context in one frame where our script runs out of the page's reach.
struct ScriptWorld {
    session: String,
    id: Value,
}

/// What came of typing in an element or clicking it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Interaction {
    Done,
    /// The element has gone or is disabled, so nothing happened.
    Missed,
}

impl<'a> Pages<'a> {
    /// Opens a page, and starts to load `url` in it.
    pub(super) async fn open(browser: &'a Browser, url: &Url) -> Result<Self, BrowserError> {
        let mut created = browser.call("Target.createBrowserContext", json!({})).await?;
        let context = created["browserContextId"].take();
        let no_downloads = json!({"behavior": "deny", "browserContextId": context});
        browser.call("Browser.setDownloadBehavior", no_downloads).await?;
        let blank = json!({"url": "about:blank", "browserContextId": context});
        let page = browser.call("Target.createTarget", blank).await?;

        let mut pages = Self { browser, context, sessions: BTreeMap::new(), worlds: Vec::new() };
        let session = pages.session_of(page["targetId"].as_str().unwrap_or_default()).await?;
        browser.call_in(&session, "Page.navigate", json!({"url": url.as_str()})).await?;
        Ok(pages)
    }

    /// Returns what a person would see now. A frame that is being replaced is left out.
    pub(super) async fn screen(&mut self) -> Result<Screen, BrowserError> {
        let mut screen = Screen::default();
        self.worlds.clear();
        for target in self.browser.targets().await? {
            match self.add_frames(&target, &mut screen).await {
                Ok(()) | Err(BrowserError::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(screen)
    }

    /// Replaces the text in `field`.
    pub(super) async fn type_in(
        &self,
        field: Element,
        text: &str,
    ) -> Result<Interaction, BrowserError> {
        self.act(field, &format!("type({}, {})", field.id, Value::from(text))).await
    }

    /// Clicks `element`.
    pub(super) async fn click(&self, element: Element) -> Result<Interaction, BrowserError> {
        self.act(element, &format!("click({})", element.id)).await
    }

    /// True if `element` is still there and visible.
    pub(super) async fn is_shown(&self, element: Element) -> Result<bool, BrowserError> {
        let shown = self.act(element, &format!("isShown({})", element.id)).await?;
        Ok(shown == Interaction::Done)
    }

    /// Presses Enter in `field`, if the field is still there.
    pub(super) async fn press_enter(&self, field: Element) -> Result<(), BrowserError> {
        let Some(world) = self.worlds.get(field.frame) else { return Ok(()) };
        if self.act(field, &format!("focus({})", field.id)).await? == Interaction::Missed {
            return Ok(());
        }
        for kind in ["keyDown", "keyUp"] {
            let key = json!({
                "type": kind, "key": "Enter", "code": "Enter", "windowsVirtualKeyCode": 13, "text": "\r",
            });
            match self.browser.call_in(&world.session, "Input.dispatchKeyEvent", key).await {
                Ok(_) | Err(BrowserError::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns the browser's cookies, as JSON that can be imported.
    pub(super) async fn cookies(&self) -> Result<Value, BrowserError> {
        self.browser.call("Storage.getCookies", json!({"browserContextId": self.context})).await
    }

    /// Returns the DevTools session for `target`. It attaches to the target the first time.
    async fn session_of(&mut self, target: &str) -> Result<String, BrowserError> {
        if let Some(session) = self.sessions.get(target) {
            return Ok(session.clone());
        }
        let session = self.browser.attach(target).await?;
        self.sessions.insert(target.into(), session.clone());
        let script = json!({"source": OPEN_SHADOW_TREES, "runImmediately": true});
        self.browser.call_in(&session, "Page.addScriptToEvaluateOnNewDocument", script).await?;
        let focus = json!({"enabled": true});
        self.browser.call_in(&session, "Emulation.setFocusEmulationEnabled", focus).await?;
        Ok(session)
    }

    /// Adds the frames of `target` to `screen`.
    async fn add_frames(&mut self, target: &str, screen: &mut Screen) -> Result<(), BrowserError> {
        let session = self.session_of(target).await?;
        let tree = self.browser.call_in(&session, "Page.getFrameTree", json!({})).await?;
        let mut to_visit = vec![&tree["frameTree"]];
        while let Some(node) = to_visit.pop()
            && screen.frames.len() < MAX_FRAMES
        {
            if let Some(children) = node["childFrames"].as_array() {
                to_visit.extend(children);
            }
            let params = json!({"frameId": node["frame"]["id"], "worldName": "jarkeeper"});
            let mut created =
                self.browser.call_in(&session, "Page.createIsolatedWorld", params).await?;
            let world =
                ScriptWorld { session: session.clone(), id: created["executionContextId"].take() };
            let seen =
                self.evaluate(&world, &format!("{SCREEN_SCRIPT}\njarkeeper.survey()")).await?;
            match serde_json::from_value(seen) {
                Ok(frame) => {
                    screen.frames.push(frame);
                    self.worlds.push(world);
                }
                Err(_) => tracing::debug!("a frame of the browser cannot be read"),
            }
        }
        Ok(())
    }

    /// Calls one of the script's functions, each of which says whether it could act.
    async fn act(&self, element: Element, call: &str) -> Result<Interaction, BrowserError> {
        let Some(world) = self.worlds.get(element.frame) else { return Ok(Interaction::Missed) };
        match self.evaluate(world, &format!("jarkeeper.{call}")).await {
            Ok(Value::Bool(true)) => Ok(Interaction::Done),
            Ok(_) => Ok(Interaction::Missed),
            // The frame has another page by now, which must not get what was meant for this one.
            Err(BrowserError::Refused(_)) => Ok(Interaction::Missed),
            Err(error) => Err(error),
        }
    }

    async fn evaluate(&self, world: &ScriptWorld, script: &str) -> Result<Value, BrowserError> {
        let params = json!({
            "expression": script, "contextId": world.id, "returnByValue": true, "userGesture": true,
        });
        let mut evaluated =
            self.browser.call_in(&world.session, "Runtime.evaluate", params).await?;
        Ok(evaluated["result"]["value"].take())
    }
}
