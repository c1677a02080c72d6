package config

import "testing"

func TestStepHidesSecretParameters(t *testing.T) {
	step := Step{Params: map[string]string{
		"test_passwd": "hunter2", "admin_password": "hunter2000", "secret": "two  words", "check_passwd_use_empty": "0", "password": "",
		"options": "user=ann,password=tiger,vers=3", "url": "https://ann:li@on@example.org/", "args": `--token "puma" -v`, "device": "/dev/sda",
	}}
	for text, want := range map[string]string{
		"mysql -phunter2 -phunter2000":       "mysql -p*** -p***",
		"two words":                          "*** ***",
		"-o user=ann,password=tiger,vers=3":  "-o user=ann,password=***,vers=3",
		"get https://ann:li@on@example.org/": "get https://ann:***@example.org/",
		"run --token puma -v":                "run --token *** -v",
		"exit 0 for /dev/sda":                "exit 0 for /dev/sda",
	} {
		if got := step.Hide(text); got != want {
			t.Errorf("%q became %q, want %q", text, got, want)
		}
	}
}
