package health

import (
	"fmt"
	"maps"
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/view/serve"
	"nfsquared/xref"
)

func init() {
	register("bad-rules", Critical, badRules)
	register("view-source-down", Degraded, sourcesDown)
	register("policy-failing", Degraded, policyFailing)
}

// badRules names the rules that no client can meet, as after a restart without the certificate.
func badRules(l *look) {
	exports, err := l.Volumes.List()
	if err != nil {
		l.warn("", fmt.Sprintf("no client is admitted: %v", err), "run the release that made the exports; `nfsq version` names this one")
		return
	}
	for _, e := range slices.Concat(exports.Volumes(), exports.Views()) {
		if l.opts.CheckRules == nil {
			return
		}
		cure := fmt.Sprintf("`nfsq volume set %s --allow RULE` replaces its rules", e.Name)
		if e.Kind != "" {
			cure = fmt.Sprintf("`nfsq view add %s FILE --replace --allow RULE` replaces its rules", e.Name)
		}
		if err := l.opts.CheckRules(e.Allow); err != nil {
			l.warn(e.Name, fmt.Sprintf("/%s: %v", e.Name, err), cure)
		}
	}
}

func (m *Monitor) views() map[string]*serve.View {
	if m.opts.Views == nil {
		return nil
	}
	return m.opts.Views()
}

func sourcesDown(l *look) {
	views := l.views()
	for _, name := range slices.Sorted(maps.Keys(views)) {
		if down := views[name].Down(); len(down) > 0 {
			l.warn(name, fmt.Sprintf("%s of the view /%s cannot be used, so what needs it waits; the first: %v", count(len(down), "source", "sources"), name, down[0]),
				fmt.Sprintf("bring its server back; `nfsq view ls %s` shows the sources, and `nfsq view rm %[1]s --source NAME` drops one that has joined", name))
		}
	}
}

// retrySources lets a warning go when its source is back, though no client asks for it.
func (m *Monitor) retrySources() {
	for _, view := range m.views() {
		view.RetryDown(m.life)
	}
}

// policyDir is what a check cannot look up of the directory where a policy applies.
type policyDir struct {
	path string
	gone bool
}

func (m *Monitor) locatePolicies() {
	for _, policy := range m.Placer.Policies() {
		if n, _ := policy.Failures(); n > 0 && policy.Dir != 0 {
			path, _ := m.Placer.Path(m.life, policy.Dir) // the warning can do without it
			m.policyDirs.Store(policy.Dir, policyDir{path, m.Placer.Gone(m.life, policy.Dir)})
		}
	}
}

func (m *Monitor) policyDir(ref xref.Ref) policyDir {
	if ref == 0 || ref == catalog.Root {
		return policyDir{path: "/" + catalog.RootName}
	}
	known, _ := m.policyDirs.Load(ref)
	dir, _ := known.(policyDir)
	return dir
}

func policyFailing(l *look) {
	for _, policy := range l.Placer.Policies() {
		dir, name := l.policyDir(policy.Dir), policy.Name
		if dir.path != "" {
			name += " at " + dir.path
		}
		if n, last := policy.Failures(); n > 0 && !dir.gone {
			l.warn(fmt.Sprint(policy.Dir), fmt.Sprintf("the policy %s has failed, and the default stood in (%d times): %v", name, n, last),
				fmt.Sprintf("`nfsq policy set FILE.star %s` replaces it, and `nfsq policy show` lists the policies", argument(dir.path, "PATH")))
		}
	}
}
