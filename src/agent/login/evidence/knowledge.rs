//! What we have learnt of a site, and what a session's view of it says by comparison.

use serde::{Deserialize, Serialize};

use super::form_id::FormId;
use super::signature::Signature;
use super::view::{End, Hop, PageView, View, is_refusing_status};
use crate::agent::page::Demand;
use crate::store::Landmarks;

/// How many forms or links of one kind are remembered.
const MAX_REMEMBERED: usize = 16;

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
    /// The size of the page that such a session gets.
    member_size: Option<usize>,
    /// The ids of the links that a session was shown though they look like ways to a login, as
    /// "PPPoE login" does. No login follows them.
    member_entrances: Vec<u32>,
    /// The forms that a stranger has been led to. Only these may get the user's name or the password.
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

/// What the page that a session's view ends on is taken for.
enum PageKind {
    /// The page asks for the login, or says that the session is over.
    Login,
    /// The page demands something more before the session counts, such as a second factor.
    FurtherStep,
    /// The page has a password form that we do not know. That may be a lock screen, or a page of
    /// settings.
    UnknownForm,
    /// The page has no sign of a refusal, but a stranger gets it too.
    Public,
    /// The page has no sign of a refusal, and a stranger does not get it.
    Private,
}

/// When a check runs.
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
            // Some sites call a stale cookie a bad request. The client's own refusal may still tell.
            End::Status(400) => Standing::Indistinct,
            End::Status(_) => Standing::Unknown,
            End::Elsewhere(_) if session.end == stranger.end || session.ends_at_named_login() => {
                Standing::Ended
            }
            End::Elsewhere(_) => Standing::Indistinct,
            End::Page => match self.kind_of_page(session, stranger, moment) {
                PageKind::Login | PageKind::FurtherStep => Standing::Ended,
                PageKind::Public if self.has_seen_member() => Standing::Ended,
                PageKind::Public | PageKind::UnknownForm => Standing::Indistinct,
                PageKind::Private => Standing::Alive,
            },
        }
    }

    /// Compares a session's view with the stranger's, where the check is a URL that a client chose.
    /// That URL may be public, may be forbidden to the account, or may take no GET.
    pub(crate) fn standing_at_any_url(&self, session: &View, moment: Moment) -> Standing {
        let Some(stranger) = &self.stranger else { return Standing::Unknown };
        match (session.end, self.standing(session, moment)) {
            (End::Status(401), Standing::Ended) => Standing::Ended,
            // A stranger is shown a form here, so getting as far as an error takes a session.
            (End::Status(_), _) if !stranger.page.forms.is_empty() => Standing::Alive,
            (End::Status(_), _) => Standing::Indistinct,
            (_, Standing::Ended) if moment == Moment::AfterLogin => Standing::Indistinct,
            (_, standing) => standing,
        }
    }

    fn kind_of_page(&self, session: &View, stranger: &View, moment: Moment) -> PageKind {
        let is_led_away = self.is_led_away(session);
        if (is_led_away && session.ends_at_named_login())
            || self.has_login_form(session, stranger)
            || self.has_link_to_login(session, stranger)
        {
            return PageKind::Login;
        }
        let needs_further_step = match session.page.demand {
            Demand::Certain => true,
            Demand::Possible => is_led_away,
            Demand::None => is_led_away && session.ends_at_named_hold(),
        };
        if needs_further_step {
            return PageKind::FurtherStep;
        }
        // Right after a login, such a form is on a page of settings.
        if moment == Moment::BeforeLogin
            && self.has_password_form(session)
            && (is_led_away || self.has_seen_member())
        {
            return PageKind::UnknownForm;
        }
        let is_public = stranger.end == End::Page
            && session.ends_where(stranger)
            && !self.has_password_form(stranger)
            && stranger.page.entrances.is_empty()
            && session.page.resembles(&stranger.page);
        if is_public { PageKind::Public } else { PageKind::Private }
    }

    /// True if the session's page shows the form by which a stranger logs in.
    fn has_login_form(&self, session: &View, stranger: &View) -> bool {
        for form in self.forms_of(session) {
            // After a failure the form may have gained a field, as for a captcha.
            if self.login_forms.iter().any(|known| form.continues(known)) {
                return true;
            }
        }
        // Some sites give their fields new names each time.
        self.has_password_form(session)
            && self.has_password_form(stranger)
            && session.ends_where(stranger)
            && session.page.words == stranger.page.words
    }

    /// True if the session's page links to where a stranger goes to log in.
    fn has_link_to_login(&self, session: &View, stranger: &View) -> bool {
        let mut links = session.page.entrances.iter().filter(|link| !self.is_member_entrance(link));
        // A stranger gets the same URL, as a page with a link to the login.
        if let Some(entrance) = stranger.page.entrances.first()
            && stranger.end == End::Page
            && session.ends_where(stranger)
            && !self.has_password_form(stranger)
        {
            return links.any(|link| link.is_like(entrance));
        }
        // A stale cookie may get a page that says so, where no cookie gets a redirect. A session's
        // page may have such a link too, so it counts only once we know that it has none.
        self.has_seen_member()
            && links.any(|link| stranger.route.iter().any(|hop| hop.is_like(link)))
    }

    /// True if the site may have changed since the stranger's view was taken, by the look of this
    /// session's.
    pub(crate) fn may_be_stale(&self, session: &View, standing: Standing) -> bool {
        if !self.stranger.as_ref().is_some_and(View::looks_refused) {
            return true;
        }
        let is_unfamiliar = self.has_password_form(session) || self.is_led_away(session);
        standing != Standing::Ended && is_unfamiliar
    }

    /// True if `fresh` is the view that we already have of a stranger, or near enough.
    pub(crate) fn agrees_with(&self, fresh: &View) -> bool {
        self.stranger.as_ref().is_some_and(|known| {
            known.end == fresh.end && known.ends_where(fresh) && known.page.resembles(&fresh.page)
        })
    }

    /// Records a stranger's view. If the site has changed, the route that a member takes is
    /// forgotten.
    pub(crate) fn learn_stranger(&mut self, view: View) {
        if !self.agrees_with(&view) {
            self.member_route = None;
        }
        if let Some(form) = view.page.forms.first() {
            self.learn_login_form(form.clone());
        }
        self.stranger = Some(view);
    }

    /// Records the view of a session whose login has just been proven.
    pub(crate) fn learn_member(&mut self, view: &View) {
        self.member_route = Some(view.route.iter().map(|hop| hop.id).collect());
        self.member_size = Some(view.page.size);
        for link in &view.page.entrances {
            if !self.is_member_entrance(link) {
                self.member_entrances.insert(0, link.id);
                self.member_entrances.truncate(MAX_REMEMBERED);
            }
        }
        for form in &view.page.forms {
            if !self.login_forms.iter().any(|known| known.is_like(form)) {
                remember(&mut self.member_forms, form.clone());
            }
        }
    }

    /// Records a form that a stranger was led to, unless a session was shown it before.
    ///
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

    /// True if `form` may be one that a session was shown, and is not a known login form.
    pub(crate) fn is_member_form(&self, form: &FormId) -> bool {
        self.member_forms.iter().any(|known| known.may_be(form))
            && !self.login_forms.iter().any(|known| known.is(form))
    }

    /// True if a good session was shown `link` too, so that it is no way to the login.
    pub(crate) fn is_member_entrance(&self, link: &Hop) -> bool {
        self.member_entrances.contains(&link.id)
    }

    /// True if a page is plainly a session's. Any other may be shown only once, as a message such
    /// as "Wrong password" is.
    pub(crate) fn is_familiar(&self, page: &PageView) -> bool {
        page.offers_logout
            || self.member_size.is_some_and(|size| size.abs_diff(page.size) <= size / 10)
    }

    /// True if a stranger who asks for the check is led to a login form.
    pub(crate) fn shows_stranger_a_form(&self) -> bool {
        self.stranger.as_ref().is_some_and(|view| self.has_password_form(view))
    }

    /// True if a stranger is sent to `hop`, and a session is known not to be.
    pub(crate) fn is_only_for_strangers(&self, hop: &Hop) -> bool {
        let (Some(stranger), Some(member_route)) = (&self.stranger, &self.member_route) else {
            return false;
        };
        stranger.route.last().is_some_and(|last| last.id == hop.id)
            && !member_route.contains(&hop.id)
    }

    /// Returns the response in a refused `view` that is the refusal itself. Redirects before it, as
    /// from `/` to `/dashboard`, come with a session too, and so prove nothing.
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

    /// True if a login has shown that the check tells a session from a stranger.
    pub(super) fn has_seen_member(&self) -> bool {
        self.member_route.is_some()
    }

    /// Returns the marks by which this site's refusals can be spotted among a client's responses.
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
            landmarks.form_is_at_page = stranger.route.is_empty();
            return landmarks;
        }
        if let Some(link) = stranger.page.entrances.first() {
            landmarks.entrances.push(link.marker.clone());
        }
        if stranger.end == End::Page && self.has_seen_member() {
            landmarks.refusal_size = Some(stranger.page.size);
        }
        landmarks
    }

    /// True if the session was redirected, and not along the route that a good session is known to
    /// take.
    fn is_led_away(&self, session: &View) -> bool {
        let ids: Vec<u32> = session.route.iter().map(|hop| hop.id).collect();
        !ids.is_empty() && self.member_route.as_ref() != Some(&ids)
    }

    fn has_password_form(&self, view: &View) -> bool {
        self.forms_of(view).next().is_some()
    }

    /// Returns the forms in `view` that could be a login's.
    fn forms_of<'a>(&'a self, view: &'a View) -> impl Iterator<Item = &'a FormId> {
        view.page.forms.iter().filter(|form| !self.is_member_form(form))
    }
}

/// Puts `form` first in `forms`, unless it is there already. The oldest form may drop out.
fn remember(forms: &mut Vec<FormId>, form: FormId) {
    if !forms.iter().any(|known| known.is(&form)) {
        forms.insert(0, form);
        forms.truncate(MAX_REMEMBERED);
    }
}
