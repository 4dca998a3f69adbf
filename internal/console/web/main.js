// Signs in, and shows the page that the address names.

import { session } from './lib/api.js';
import { h, render } from './lib/dom.js';
import { Monitor } from './lib/monitor.js';
import { currentRoute, href } from './lib/route.js';
import { filesPage } from './pages/files.js';
import { overviewPage } from './pages/overview.js';
import { partitionsPage } from './pages/partitions.js';
import { placementPage } from './pages/placement.js';
import { signInPage } from './pages/signin.js';
import { showContact } from './parts/contact.js';

// A page is a function of {route, monitor, signal}. The signal fires when the page is left.
const pages = [
  { name: '', title: 'Overview', build: overviewPage },
  { name: 'files', title: 'Files', build: filesPage },
  { name: 'placement', title: 'Placement', build: placementPage },
  { name: 'partitions', title: 'Partitions', build: partitionsPage },
];

const [nav, banner, main, signOut] = ['nav', 'banner', 'main', 'sign-out'].map(id => document.getElementById(id));

let monitor = null;
let visit = new AbortController();

function showPage() {
  visit.abort();
  visit = new AbortController();
  signOut.hidden = !session.active;
  if (!session.active) {
    monitor?.stop();
    monitor = null;
    showContact(banner, null);
    nav.replaceChildren();
    document.title = 'Sign in · nfsquared';
    main.replaceChildren(signInPage());
    main.querySelector('input').focus();
    return;
  }
  monitor ??= new Monitor();
  monitor.watch(() => showContact(banner, monitor), visit.signal);
  const route = currentRoute();
  const page = pages.find(p => p.name === route.page) ?? pages[0];
  render(nav, pages.map(p => h('a', { href: href(p.name), 'aria-current': p === page && 'page' }, p.title)));
  document.title = `${page.title} · nfsquared`;
  main.replaceChildren(page.build({ route, monitor, signal: visit.signal }));
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
}

async function arrive() {
  const code = location.hash.match(/^#code=(.*)/)?.[1];
  if (code === undefined) {
    showPage();
    return;
  }
  history.replaceState(null, '', href(''));
  await session.redeem(code);
}

session.onChange = showPage;
signOut.onclick = () => session.end();
addEventListener('hashchange', arrive);
arrive();
