//! What we have learnt of a site, and what a session's view of it says by comparison.

use serde::{Deserialize, Serialize};

use super::form_id::FormId;
use super::signature::Signature;
use super::view::{CodeRequest, End, Hop, View, is_refusing_status};
use crate::store::Landmarks;

const MAX_FORMS: usize = 16;

/// What is known of one login rule's site. It is a cache, and holds nothing that a stranger could
/// not see, but for digests of the forms and redirects that a session gets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Knowledge {
    /// What the check gives a request with no cookies and no tokens.
    stranger: Option<View>,
    /// Where the check leads a session that has just logged in. `None` until a login has shown that
    /// the check tells such a session from a stranger.
    member_route: Option<Vec<u32>>,
    /// The forms that a stranger has been led to. Only these may start a login.
    login_forms: Vec<FormId>,
    /// The password forms that a session was shown in place of the login. None ever gets the password.
    member_forms: Vec<FormId>,
    /// The form through which a login last worked.
    proven_form: Option<FormId>,
}

/// What a check says of a session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Standing {
    /// The session gets something that a stranger does not.
    Alive,
    /// The session is refused as a stranger is.
    Ended,
    /// The check cannot tell this session from a stranger, and neither looks refused.
    Indistinct,
    /// The check got no usable response.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Moment {
    BeforeLogin,
    AfterLogin,
}

impl Knowledge {
    pub(crate) fn stranger(&self) -> Option<&View> {
        self.stranger.as_ref()
    }

    /// Compares a session's view with the stranger's.
    pub(crate) fn standing(&self, session: &View, moment: Moment) -> Standing {
        let Some(stranger) = &self.stranger else { return Standing::Unknown };
        match session.end {
            End::Success if stranger.end == End::Success => Standing::Indistinct,
            End::Success => Standing::Alive,
            End::Refused => Standing::Ended,
            // A stale cookie or a guest's often gets another refusal than no cookie does.
            End::Status(status) if is_refusing_status(status) => Standing::Ended,
            End::Status(_) if session.end == stranger.end => Standing::Indistinct,
            End::Status(_) => Standing::Unknown,
            End::Elsewhere(_) if session.end == stranger.end || session.ends_at_named_login() => {
                Standing::Ended
            }
            End::Elsewhere(_) => Standing::Indistinct,
            End::Page => self.standing_by_page(session, stranger, moment),
        }
    }

    /// The same, where the check is a URL that a client chose. That URL may be public, may be
    /// forbidden to the account, or may take no GET.
    pub(crate) fn standing_at_any_url(&self, session: &View, moment: Moment) -> Standing {
        let Some(stranger) = &self.stranger else { return Standing::Unknown };
        match (session.end, self.standing(session, moment)) {
            (End::Status(401), Standing::Ended) => Standing::Ended,
            (End::Status(_), _) if !stranger.page.forms.is_empty() => Standing::Alive,
            (End::Status(_), _) => Standing::Indistinct,
            (_, Standing::Ended) if moment == Moment::AfterLogin => Standing::Indistinct,
            (_, standing) => standing,
        }
    }

    fn standing_by_page(&self, session: &View, stranger: &View, moment: Moment) -> Standing {
        if self.shows_login(session, stranger) {
            return Standing::Ended;
        }
        let is_redirected = !session.route.is_empty() && !self.is_member_route(session);
        // A session that still owes its second factor is led away from the page, or held at it.
        match session.page.code_request {
            CodeRequest::Yes => return Standing::Ended,
            CodeRequest::Maybe if is_redirected => return Standing::Ended,
            _ => {}
        }
        // This may be a lock screen, or a page of settings. Right after a login it is the latter.
        if moment == Moment::BeforeLogin
            && self.has_password_form(session)
            && (is_redirected || self.member_route.is_some())
        {
            return Standing::Indistinct;
        }
        let is_same_page = stranger.end == End::Page
            && session.ends_where(stranger)
            && self.forms_of(stranger).next().is_none()
            && stranger.page.entrances.is_empty()
            && session.page.resembles(&stranger.page);
        match (is_same_page, &self.member_route) {
            (false, _) => Standing::Alive,
            // The page has no sign of a refusal, but we have seen that a session gets another.
            (true, Some(_)) => Standing::Ended,
            (true, None) => Standing::Indistinct,
        }
    }

    /// Whether the session's page asks for the login in the way that the stranger's does.
    fn shows_login(&self, session: &View, stranger: &View) -> bool {
        if session.ends_at_named_login() && !self.is_member_route(session) {
            return true;
        }
        for form in self.forms_of(session) {
            if self.login_forms.iter().any(|known| known.is_like(form)) {
                return true;
            }
        }
        if stranger.end != End::Page || !session.ends_where(stranger) {
            return false;
        }
        if self.forms_of(stranger).next().is_some() {
            // Some sites give their fields new names each time.
            return self.forms_of(session).next().is_some()
                && session.page.words == stranger.page.words;
        }
        let is_strangers = |link: &Hop| stranger.page.entrances.iter().any(|it| it.id == link.id);
        session.page.entrances.iter().any(is_strangers)
    }

    /// Whether the site may have changed since the stranger's view was taken, by the look of this
    /// session's.
    pub(crate) fn may_be_stale(&self, session: &View, standing: Standing) -> bool {
        if !self.stranger.as_ref().is_some_and(View::looks_refused) {
            return true;
        }
        let is_unfamiliar = self.has_password_form(session)
            || (!session.route.is_empty() && !self.is_member_route(session));
        standing != Standing::Ended && is_unfamiliar
    }

    /// Whether `fresh` is the view that we already have of a stranger, or near enough.
    pub(crate) fn agrees_with(&self, fresh: &View) -> bool {
        self.stranger.as_ref().is_some_and(|known| {
            known.end == fresh.end && known.ends_where(fresh) && known.page.resembles(&fresh.page)
        })
    }

    pub(crate) fn learn_stranger(&mut self, view: View) {
        if !self.agrees_with(&view) {
            self.member_route = None;
        }
        if let Some(form) = view.page.forms.first() {
            self.learn_login_form(form.clone());
        }
        self.stranger = Some(view);
    }

    /// Takes in the view of a session whose login has just been proven.
    pub(crate) fn learn_member(&mut self, view: &View) {
        self.member_route = Some(view.route.iter().map(|hop| hop.id).collect());
        for form in &view.page.forms {
            if !self.login_forms.iter().any(|known| known.is_like(form)) {
                remember(&mut self.member_forms, form.clone());
            }
        }
    }

    /// A device that knows its sessions by address shows a stranger our session's forms. So a form
    /// that was seen inside never becomes a login form.
    pub(crate) fn learn_login_form(&mut self, form: FormId) {
        if !self.is_member_form(&form) {
            remember(&mut self.login_forms, form);
        }
    }

    pub(crate) fn learn_proven_form(&mut self, form: FormId) {
        self.proven_form = Some(form);
    }

    pub(crate) fn login_forms(&self) -> &[FormId] {
        &self.login_forms
    }

    pub(crate) fn proven_form(&self) -> Option<&FormId> {
        self.proven_form.as_ref()
    }

    pub(crate) fn is_member_form(&self, form: &FormId) -> bool {
        self.member_forms.iter().any(|known| known.is(form))
    }

    /// Whether a stranger who asks for the check is led to a login form.
    pub(crate) fn shows_stranger_a_form(&self) -> bool {
        self.stranger.as_ref().is_some_and(|view| self.forms_of(view).next().is_some())
    }

    /// Whether a stranger is sent to `hop`, and a session is known not to be.
    pub(crate) fn is_only_for_strangers(&self, hop: &Hop) -> bool {
        let (Some(stranger), Some(member_route)) = (&self.stranger, &self.member_route) else {
            return false;
        };
        stranger.route.last().is_some_and(|last| last.id == hop.id)
            && !member_route.contains(&hop.id)
    }

    /// The response in a refused `view` that is the refusal itself. Redirects before it, as from `/`
    /// to `/dashboard`, come with a session too, and so prove nothing.
    pub(super) fn refusal_in<'a>(&self, view: &'a View) -> Option<&'a Signature> {
        let refusal_at = match &self.member_route {
            Some(shared) => view.route.iter().take_while(|hop| shared.contains(&hop.id)).count(),
            None if view.route.is_empty() => 0,
            None if view.ends_at_named_login() || matches!(view.end, End::Elsewhere(_)) => {
                view.route.len() - 1
            }
            None => return None,
        };
        view.responses.get(refusal_at)
    }

    /// Whether a login has shown that the check tells a session from a stranger.
    pub(super) fn has_seen_member(&self) -> bool {
        self.member_route.is_some()
    }

    /// How this site's refusals can be spotted among a client's responses.
    pub(crate) fn landmarks(&self) -> Landmarks {
        let mut landmarks = Landmarks::default();
        let Some(stranger) = &self.stranger else { return landmarks };
        let shared = self.member_route.as_deref().unwrap_or_default();
        let redirects = stranger.route.iter().filter(|hop| !shared.contains(&hop.id));
        landmarks.entrances = redirects.map(|hop| hop.marker.clone()).collect();
        if !landmarks.entrances.is_empty() {
            return landmarks;
        }
        // A page with a form is spotted by its password field.
        if !stranger.page.forms.is_empty() {
            return landmarks;
        }
        landmarks.entrances.extend(stranger.page.entrances.first().map(|it| it.marker.clone()));
        if stranger.end == End::Page && self.has_seen_member() {
            landmarks.refusal_size = Some(stranger.page.size);
        }
        landmarks
    }

    fn is_member_route(&self, session: &View) -> bool {
        let ids = session.route.iter().map(|hop| hop.id);
        self.member_route.as_ref().is_some_and(|route| ids.eq(route.iter().copied()))
    }

    fn has_password_form(&self, view: &View) -> bool {
        self.forms_of(view).next().is_some()
    }

    /// The forms in `view` that could be a login's.
    fn forms_of<'a>(&'a self, view: &'a View) -> impl Iterator<Item = &'a FormId> {
        view.page.forms.iter().filter(|form| !self.is_member_form(form))
    }
}

fn remember(forms: &mut Vec<FormId>, form: FormId) {
    if !forms.iter().any(|known| known.is(&form)) {
        forms.insert(0, form);
        forms.truncate(MAX_FORMS);
    }
}
