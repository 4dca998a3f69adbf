package safetext

import (
	"encoding/json"
	"testing"
)

func FuzzNameSurvivesJSON(f *testing.F) {
	for _, seed := range []string{"", "plain", "caf\xe9", "\xff\"\\\n😀\xdc", `\udce9`, "\xed\xb2\x80", "\ufffd\x80"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		text, err := json.Marshal(Name(s))
		if err != nil {
			t.Fatal(err)
		}
		var back Name
		if err := json.Unmarshal(text, &back); err != nil || string(back) != s {
			t.Fatalf("%q became %s and then %q (%v)", s, text, string(back), err)
		}
	})
}

func TestNameTellsAPairFromAnEscapedByte(t *testing.T) {
	var n Name
	if err := json.Unmarshal([]byte(`"\ud83d\udc80\udc80"`), &n); err != nil || n != "💀\x80" {
		t.Fatalf("got %q, %v", string(n), err)
	}
}
