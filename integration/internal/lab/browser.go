package lab

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"time"
)

// Keys that WebDriver writes as characters.
const (
	Tab    = "\ue004"
	Enter  = "\ue007"
	Escape = "\ue00c"

	selectAll = "\ue009a\ue000"
)

// Browser is a headless Chromium, driven through WebDriver. Elements are named by CSS selectors, and are waited for.
type Browser struct {
	t   T
	url string // of the session
}

type object = map[string]any

// StartBrowser starts one that lasts until the test ends.
func StartBrowser(t T) *Browser {
	t.Helper()
	chromium, noBrowser := exec.LookPath("chromium")
	if _, noDriver := exec.LookPath("chromedriver"); noBrowser != nil || noDriver != nil {
		unavailable(t, "needs a browser: apt-get install chromium chromium-driver")
	}
	port, home := Port(t), Dir(t)
	b := &Browser{t, "http://" + Loopback(port)}
	driver := Command{Args: []string{"env", "HOME=" + home, "TMPDIR=" + home}}
	if Isolated() {
		self, err := os.Executable()
		Must(t, err)
		driver.Args = append(driver.Args, self, limitedArg)
	}
	driver.Args = append(driver.Args, "chromedriver", fmt.Sprint("--port=", port))
	driver.Start(t, func() bool { return b.try(http.MethodGet, "/status", nil, nil) == nil })

	flags := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server", "--hide-scrollbars", "--user-data-dir=" + Dir(t),
	}
	if os.Geteuid() == 0 {
		flags = append(flags, "--no-sandbox") // it does not start as root otherwise
	}
	var session struct{ SessionID string }
	b.post("/session", object{"capabilities": object{"alwaysMatch": object{
		"goog:chromeOptions": object{"binary": chromium, "args": flags}, "goog:loggingPrefs": object{"browser": "SEVERE"},
	}}}, &session)
	b.url += "/session/" + session.SessionID
	t.Cleanup(func() { _ = b.try(http.MethodDelete, "", nil, nil) }) // the driver is killed next
	return b
}

func (b *Browser) try(method, path string, args object, result any) error {
	var body bytes.Buffer
	if args != nil {
		Must(b.t, json.NewEncoder(&body).Encode(args))
	}
	request, err := http.NewRequest(method, b.url+path, &body)
	Must(b.t, err)
	response, err := (&http.Client{Timeout: Patience}).Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	var answer struct{ Value json.RawMessage }
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return err
	}
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("WebDriver: %.400s", answer.Value)
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(answer.Value, result)
}

func (b *Browser) post(path string, args object, result any) {
	b.t.Helper()
	Must(b.t, b.try(http.MethodPost, path, args, result))
}

// until tries again for as long as attempt fails.
func (b *Browser) until(attempt func() error) {
	b.t.Helper()
	deadline := time.Now().Add(Patience)
	for err := attempt(); err != nil; err = attempt() {
		if time.Now().After(deadline) {
			b.t.Fatalf("%v\nThe page says:\n%s\nFaults: %q", err, abridge(Eval[string](b, "return document.body.innerText")), b.Faults())
		}
		time.Sleep(40 * time.Millisecond)
	}
}

// Open goes to a URL.
func (b *Browser) Open(url string) {
	b.t.Helper()
	b.post("/url", object{"url": url}, nil)
}

// Reload loads the page anew.
func (b *Browser) Reload() {
	b.t.Helper()
	b.post("/refresh", object{}, nil)
}

// Eval runs the body of a function in the page.
func Eval[Result any](b *Browser, script string, args ...string) (result Result) {
	b.t.Helper()
	b.post("/execute/sync", object{"script": script, "args": append([]string{}, args...)}, &result)
	return result
}

// Texts returns the visible text of the elements that match now, each with its white space as single spaces.
func (b *Browser) Texts(selector string) []string {
	b.t.Helper()
	return Eval[[]string](b, `return [...document.querySelectorAll(arguments[0])].map(e => (e.innerText ?? '').replace(/\s+/g, ' ').trim())`, selector)
}

// Await waits until an element's text matches a regular expression.
func (b *Browser) Await(selector, pattern string) {
	b.t.Helper()
	wanted := regexp.MustCompile(pattern)
	b.until(func() error {
		texts := b.Texts(selector)
		for _, text := range texts {
			if wanted.MatchString(text) {
				return nil
			}
		}
		return fmt.Errorf("%s has %q, want /%s/", selector, texts, pattern)
	})
}

// AwaitNone waits until no element matches.
func (b *Browser) AwaitNone(selector string) {
	b.t.Helper()
	b.until(func() error {
		if texts := b.Texts(selector); len(texts) > 0 {
			return fmt.Errorf("%s is still there: %q", selector, texts)
		}
		return nil
	})
}

func (b *Browser) act(selector, action string, args object) {
	b.t.Helper()
	const elementKey = "element-6066-11e4-a52e-4f735466cecf"
	b.until(func() error {
		var element map[string]string
		if err := b.try(http.MethodPost, "/element", object{"using": "css selector", "value": selector}, &element); err != nil {
			return err
		}
		return b.try(http.MethodPost, "/element/"+element[elementKey]+"/"+action, args, nil)
	})
}

// Click clicks an element.
func (b *Browser) Click(selector string) {
	b.t.Helper()
	b.act(selector, "click", object{})
}

// Type types over what is in a field.
func (b *Browser) Type(selector, text string) {
	b.t.Helper()
	b.act(selector, "value", object{"text": selectAll + text})
}

// Press presses keys, wherever the focus is.
func (b *Browser) Press(keys string) {
	b.t.Helper()
	var strokes []object
	for key := range strings.SplitSeq(keys, "") {
		strokes = append(strokes, object{"type": "keyDown", "value": key}, object{"type": "keyUp", "value": key})
	}
	b.post("/actions", object{"actions": []object{{"type": "key", "id": "keyboard", "actions": strokes}}}, nil)
}

// Paste puts text in place of what is in a field, all at once.
func (b *Browser) Paste(selector, text string) {
	b.t.Helper()
	b.Type(selector, "")
	b.devTools("Input.insertText", object{"text": text})
}

func (b *Browser) devTools(command string, params object) {
	b.t.Helper()
	b.post("/goog/cdp/execute", object{"cmd": command, "params": params}, nil)
}

// Resize sets the size of the window's inside.
func (b *Browser) Resize(width, height int) {
	b.t.Helper()
	b.devTools("Emulation.setDeviceMetricsOverride", object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false})
}

// Prefer sets the system's colour scheme: light or dark.
func (b *Browser) Prefer(scheme string) {
	b.t.Helper()
	b.devTools("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
}

// Screenshot writes what the window shows as a PNG file.
func (b *Browser) Screenshot(path string) {
	b.t.Helper()
	var png []byte
	Must(b.t, b.try(http.MethodGet, "/screenshot", nil, &png))
	Must(b.t, os.WriteFile(path, png, 0o644))
}

// Faults returns the errors of scripts, and the breaches of the content policy, since it was last called.
func (b *Browser) Faults() (faults []string) {
	b.t.Helper()
	var log []struct{ Source, Message string }
	b.post("/se/log", object{"type": "browser"}, &log)
	for _, entry := range log {
		if entry.Source != "network" || strings.Contains(entry.Message, "ERR_NETWORK_CHANGED") { // refusals are no faults
			faults = append(faults, entry.Message)
		}
	}
	return faults
}
