package script_test

import (
	"runtime"
	"testing"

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
