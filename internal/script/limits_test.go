package script_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"go.starlark.net/starlark"

	"nfsquared/internal/script"
)

func TestRunawaysAreCutOff(t *testing.T) {
	const grow = "\nfor _ in range(26):\n  "
	for _, body := range []string{
		"while True: pass",
		"for i in range(9999):\n  for j in range(9999): pass",
		"x = []\nwhile True: x.append('y')",
		"x = list(range(20 * MiB))",
		"x = max(range(GiB))",
		"x = 'x' * (GiB - 1)",
		"x = 20 * MiB * [0]",
		"x = {0: [0]}\nx[0] *= 20 * MiB",
		"x = 'xxxx'" + grow + "x += x",
		"x = 'xxxx'" + grow + "x = x + x",
		"x = 'xxxx'" + grow + "x = '%s%s' % (x, x)",
		"x = 'xxxx'" + grow + "x = x.replace('x', 'xx')",
		"x = [0]" + grow + "x += x",
		"x = [0]" + grow + "x.extend(x)",
		"x = (0,) * 20000\ny = []\nfor _ in x:\n  x += (0,)\n  y.append(x)",
		"x = 1 << 64" + grow + "x *= x",
		"x = 'x' * MiB\ny = [x.upper() for _ in range(500)]",
	} {
		t.Run(body, func(t *testing.T) {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, err := script.Compile("p.star", []byte(body))
			wantError(t, err, "p.star:", "cut off")
			_, err = compile(t, withBody(body)).Place(report, abc)
			wantError(t, err, "p.star:", "cut off")
			runtime.ReadMemStats(&after)
			if used := (after.TotalAlloc - before.TotalAlloc) >> 20; used > 64 {
				t.Errorf("the two runs allocated %d MiB", used)
			}
		})
	}
}

func TestSlowStepsAreCutOff(t *testing.T) {
	// Within its steps, this would compare two billion pairs.
	_, err := compile(t, withBody("x = [0] * 50000\nwhile 1 not in x: pass")).Place(report, abc)
	wantError(t, err, "p.star:3:", "slow loop")
}

func TestLargeTablesAreAffordable(t *testing.T) {
	policy := compile(t, "USERS = {'all': {uid: 'b' for uid in range(10000)}}\n"+
		withBody("return [USERS.get('all').get(len(USERS['all']) - 1) for _ in range(100)][0]"))
	if choice, err := policy.Place(report, abc); err != nil || choice.Partition != "b" {
		t.Errorf("got %+v, %v", choice, err)
	}
}

func TestMeteringKeepsTheMeaning(t *testing.T) {
	for _, c := range []struct{ statements, expression, want string }{
		{"", "1 + 2 * 3 % 4, 1.5 * 2, 4 | 1, 'a' + 'b' + 'c', '%d%s' % (1, 'x')", "3 3.0 5 abc 1x"},
		{"", "2 * 'ab', [0] * 2, 'a' * -1 + 'b', (1,) + (2,), {1: 2} | {1: 3}", "abab [0, 0] b (1, 2) {1: 3}"},
		{"a = [1]\nb = a\na += a\na += (2,)\na += range(1)", "b", "[1, 1, 2, 0]"},
		{"s = 'a'\ns += 'b'\ns *= 2\nn = 2\nn += 0.5\nt = (1,)\nt += (2,)", "s, n, t", "abab 2.5 (1, 2)"},
		{"keys = [1, 0]\na = [3, 4]\na[keys.pop()] *= 2", "a, keys", "[6, 4] [1]"},
		{"a = {1: 2}\nb = a\na |= {3: 4}\n(a[1]) -= 5\ns = '%d'\ns %= 7\nu = set([1])\nu |= set([2])", "b, s, u", "{1: -3, 3: 4} 7 set([1, 2])"},
		{"a = [[1]]\nb = a[0]\na[0] += [2]\nn = 7\nn //= 2\nn <<= 1", "b, -n, ~n, 1 not in b, b <= a[0], b[::-1]", "[1, 2] -6 -7 False True [2, 1]"},
		{"def f(a, *, b=2, **c): return a, b, c", "f(1, d=3), max(['a', 'bb'], key=len), sorted([1, 2], lambda x: -x)", `(1, 2, {"d": 3}) bb [2, 1]`},
		{"f = lambda x, y=1 + 1: x * y", "f(2), sorted(*[[1, 2]], **{'key': lambda x: -x})", "4 [2, 1]"},
	} {
		wantValue(t, report, c.statements, c.expression, c.want)
	}
	for body, cause := range map[string]string{
		"x = 1 + 'a'":     "unknown binary op: int + string",
		"x = [1]; x += 1": "unknown binary op: list + int",
		"x = 1; x()":      "non-function (int)",
	} {
		_, err := compile(t, withBody(body)).Place(report, abc)
		wantError(t, err, "p.star:2:", cause)
	}
}

// Values that are small to build, and huge or slow to go through.
const traps = `
def doubled(x, make):
  for _ in range(60): x = make(x)
  return x
def nested(n):
  x = []
  for _ in range(n): x = [x]
  return x
def wide(x):
  for _ in range(4): x = (x,) * 400
  return x
`

// cutOff runs a script that must fail, and checks that it took little memory.
func cutOff(t *testing.T, source string) error {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	policy, err := script.Compile("p.star", []byte(source))
	if err == nil {
		_, err = policy.Place(report, abc)
	}
	runtime.ReadMemStats(&after)
	if used := (after.TotalAlloc - before.TotalAlloc) >> 20; used > 200 {
		t.Errorf("it allocated %d MiB: %.200s", used, strings.TrimPrefix(source, traps))
	}
	return err
}

func TestNoOperationOutgrowsItsRun(t *testing.T) {
	const values = "s = 'a' * 100000; t = doubled((), lambda x: (x, x)); w = wide(0); v = wide(0); l = [0] * 20000; d = {}\n"
	for line := range strings.Lines(`s.replace('a', s)
		s.replace('', s)
		s.join([s] * 9999)
		s.join(s.elems())
		''.join([s] * 9999)
		('{0}' * 9999).format(s)
		('{k}' * 9999).format(k=s)
		'{}'.format(t)
		'%s' * 9999 % ((s,) * 9999)
		'%(k)s' * 9999 % {'k': s}
		'%r' % (t,)
		s = '%s'; s %= (t,)
		d[0] = '%s'; d[0] %= (t,)
		str(t)
		str([s.codepoints()] * 9999)
		str([s.elems()] * 9999)
		str(nested(9999))
		repr({0: [s] * 9999})
		print(t)
		print(sep=s, *l)
		fail(t)
		d[t]
		d[(s,) * 9999]
		d[t] = 0
		d[t] += 0
		[0 for d[t] in l]
		{t: 0}
		{t: 0 for _ in l}
		d.get(t)
		d.pop(t)
		d.setdefault(t)
		d.update([(t, 0)])
		dict([[t, 0]])
		t in d
		t not in set()
		set([t])
		set().add(t)
		set().discard(t)
		set().update([0], [t])
		set().union([t])
		set().issubset([t])
		set().issuperset([t])
		set().difference([t])
		set().intersection([t])
		set().symmetric_difference([t])
		w == v
		[w] < [v]
		{0: w} != {0: v}
		w in [v]
		[w].index(v)
		[w].remove(v)
		max(w, v)
		min([w, v])
		sorted([w, v])
		sorted([0, 1], key=wide)
		sorted([0, 1], wide)
		sorted(iterable=[w, v])
		k = [[], []]; sorted([0, 1], key=lambda i: [j.append(w) for j in k if i] and k[1] or k[0])
		max([0, 1], key=wide)
		sorted([t], key=str)
		max([t], key=d.get)
		getattr(s, 'replace')('a', s)
		zip(*([l] * 9999))
		zip(*([s.codepoints()] * 999))
		[enumerate(l) for _ in l]
		list((s * 30).codepoints())
		l.extend((s * 30).codepoints())
		l += (s * 30).codepoints()
		(s * 30).split('a')
		('\n' * 3000000).splitlines()
		('é' * 500000).strip('ü' * 500000 + 'é')
		(s * 20).startswith(((s * 9 + 'b'),) * 9999)
		int('9' * 3000000)
		x = int('9' * 4000); x * x
		x = int('9' * 4000); [-x for _ in l]
		x = int('9' * 4000); [x - 1 for _ in l]
		[l[:] for _ in l]
		[s[::-1] for _ in l]
		x = tuple(l); [x + () for _ in l]
		f = lambda *a: a; [f(*l) for _ in l]
		f = lambda **k: k; k = {str(i): 0 for i in range(5000)}; [f(**k) for _ in l]
		[[{}, {}, {}, {}, {}, {}, {}, {}] for _ in l]
		set(range(0, 45000 << 32, 1 << 32))
		lambda x=s.replace('a', s): 0`) {
		line = strings.TrimSpace(line)
		t.Run(line, func(t *testing.T) {
			wantError(t, cutOff(t, traps+withBody(values+line)), "p.star:", "cut off")
		})
	}
}

// A built-in that a later Starlark adds is tried too.
func TestEveryBuiltInSurvivesHugeArguments(t *testing.T) {
	const values = "s = 'a' * 100000; t = doubled((), lambda x: (x, x)); l = [s] * 3000\n"
	functions := starlark.Universe.Keys()
	for receiver, v := range map[string]starlark.HasAttrs{
		"s": starlark.String(""), "b'a'": starlark.Bytes(""), "l": new(starlark.List), "{s: l}": new(starlark.Dict), "set([s])": new(starlark.Set),
	} {
		for _, name := range v.AttrNames() {
			functions = append(functions, receiver+"."+name)
		}
	}
	for _, f := range functions {
		for _, args := range []string{"t", "l", "s", "[(t, t)]", "'a', s", "t, t", "*l", "l, key=str"} {
			_ = cutOff(t, traps+withBody(values+f+"("+args+")")) // it may fail or not
		}
	}
}

func TestLoadingIsBounded(t *testing.T) {
	var defined, undefined, parameters strings.Builder
	for i := range 9000 {
		fmt.Fprintf(&defined, "name%d=0\n", i)
		fmt.Fprintf(&undefined, "nome%d\n", i)
		fmt.Fprintf(&parameters, "p%d,", i)
	}
	for name, c := range map[string]struct{ source, cause string }{
		"a doubled tuple":       {traps + "T = doubled((), lambda x: (x, x))", "p.star:12:1: cut off"},
		"doubled defaults":      {traps + "T = doubled((), lambda x: lambda a=x, b=x: 0)", "cut off"},
		"a doubled closure":     {traps + "T = doubled((), lambda x: (lambda: x, lambda: x))", "cut off"},
		"behind a method":       {traps + "T = [doubled((), lambda x: (x, x))].append", "cut off"},
		"a closure of itself":   {"def f():\n  def g(): return g\n  return g\nG = f()", "holds itself"},
		"an error beside one":   {traps + "T = doubled((), lambda x: (x, x))\nfail('no')", "fail: no"},
		"a panic":               {"range(0, 9, 1 << 62)[::4]", "the interpreter failed"},
		"a long chain":          {"x = 1" + strings.Repeat("+1", 100_000), "too long a chain"},
		"nested functions":      {"f = " + strings.Repeat("lambda: ", 100) + "0", "nested too deeply"},
		"many parameters":       {"def f(" + parameters.String() + "): pass", "parameters"},
		"a long name":           {strings.Repeat("a", 100_000) + " = 0\n" + strings.Repeat("b", 100_000), "a name has over"},
		"a long number":         {"x = " + strings.Repeat("9", 100_000), "a number has over"},
		"many misspellings":     {defined.String() + undefined.String(), "undefined: nome0"},
		"a string with no end":  {"# load\nx = " + strings.Repeat(`"\`, 100_000), "p.star:2:"},
		"quotes without an end": {"# load\nx = " + strings.Repeat(`"""\`, 60_000), "p.star:2:"},
	} {
		t.Run(name, func(t *testing.T) { wantError(t, cutOff(t, c.source), "p.star:", c.cause) })
	}
}

func TestOrdinaryWorkIsAffordable(t *testing.T) {
	const globals = "NAMES = ['user%d' % i for i in range(5000)]\nPAIRS = dict(enumerate(NAMES))\nLOOP = []\nLOOP.append(LOOP)\n"
	for _, body := range []string{
		"sorted(NAMES)", "sorted(NAMES, key=len)", "set(NAMES) | set(NAMES)", "','.join(NAMES).split(',')", "str(PAIRS)",
		"[name for name in NAMES[:50] if name in NAMES and NAMES != [] and PAIRS.get(name) == None]",
		"s = 'a/' * 3000\nwhile s: s = s[2:]",
		"set([0] * 30000); (1 << 500) * (1 << 500)",
	} {
		if _, err := compile(t, globals+withBody(body)).Place(report, abc); err != nil {
			t.Errorf("%s: %v", body, err)
		}
	}
}
