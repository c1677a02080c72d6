package packaging

import (
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"unicode"

	"github.com/russross/blackfriday/v2"
)

type markdown struct{ anchors, links []string }

// anchorOf follows GitHub, where the manual is mostly read.
func anchorOf(heading *blackfriday.Node) string {
	var text strings.Builder
	heading.Walk(func(n *blackfriday.Node, _ bool) blackfriday.WalkStatus {
		text.Write(n.Literal)
		return blackfriday.GoToNext
	})
	return strings.Map(func(r rune) rune {
		switch {
		case r == ' ':
			return '-'
		case unicode.IsLetter(r), unicode.IsDigit(r), r == '-', r == '_':
			return unicode.ToLower(r)
		}
		return -1
	}, text.String())
}

func parseMarkdown(text []byte) (m markdown) {
	seen := map[string]int{}
	parser := blackfriday.New(blackfriday.WithExtensions(blackfriday.FencedCode | blackfriday.Tables | blackfriday.NoIntraEmphasis | blackfriday.SpaceHeadings))
	parser.Parse(text).Walk(func(n *blackfriday.Node, entering bool) blackfriday.WalkStatus {
		switch {
		case !entering:
		case n.Type == blackfriday.Link, n.Type == blackfriday.Image:
			m.links = append(m.links, string(n.Destination))
		case n.Type == blackfriday.Heading:
			anchor := anchorOf(n)
			if seen[anchor]++; seen[anchor] > 1 {
				anchor = fmt.Sprintf("%s-%d", anchor, seen[anchor]-1)
			}
			m.anchors = append(m.anchors, anchor)
		}
		return blackfriday.GoToNext
	})
	return m
}

// deadLinks returns those that lead to no file under root, or to no heading in it. Links to other sites are not tried.
func deadLinks(t *testing.T, root fs.FS) (dead []string) {
	t.Helper()
	pages := map[string]markdown{}
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "testdata", "dist"}, entry.Name()):
			return fs.SkipDir
		case path.Ext(name) == ".md":
			text, err := fs.ReadFile(root, name)
			pages[name] = parseMarkdown(text)
			return err
		}
		return nil
	})
	if err != nil || len(pages["README.md"].links) == 0 {
		t.Fatalf("found no README with links: %v", err)
	}
	for name, page := range pages {
		for _, link := range page.links {
			u, err := url.Parse(link)
			if err == nil && u.IsAbs() {
				continue
			}
			if err != nil || !leadsSomewhere(root, pages, name, u) {
				dead = append(dead, name+": "+link)
			}
		}
	}
	slices.Sort(dead)
	return dead
}

func leadsSomewhere(root fs.FS, pages map[string]markdown, from string, link *url.URL) bool {
	target := from
	if link.Path != "" {
		target = path.Join(path.Dir(from), link.Path)
	}
	info, err := fs.Stat(root, target)
	if err != nil {
		return false
	}
	if info.IsDir() {
		target = path.Join(target, "README.md")
	}
	return link.Fragment == "" || slices.Contains(pages[target].anchors, link.Fragment)
}

func expectNoDeadLink(t *testing.T, dir string) {
	t.Helper()
	if dead := deadLinks(t, os.DirFS(dir)); len(dead) > 0 {
		t.Errorf("these links lead nowhere:\n%s", strings.Join(dead, "\n"))
	}
}

func TestLinksInTheCheckout(t *testing.T) { expectNoDeadLink(t, "../..") }

func TestLinksInTheShippedManual(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "manual")
	if out, err := exec.CommandContext(t.Context(), "../../packaging/manual", dir).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	expectNoDeadLink(t, dir)
}

func TestDeadLinksAreFound(t *testing.T) {
	dead := deadLinks(t, fstest.MapFS{
		"README.md": {Data: []byte("# Top\n\n[a](docs/a.md#the-run_dir-folder) [b](docs/a.md#again-1) [c](#top) [d](docs) [e](https://example.com/x)\n\n" +
			"| x |\n|---|\n| [f](docs/b.md) |\n\n[g](docs/a.md#comment) [h](../out.md) `[i](code.md)`\n")},
		"docs/a.md": {Data: []byte("## The `run_dir` folder?\n\n## Again\n\n## Again\n\n```sh\n# comment\n```\n\n![j](j.png)\n")},
	})
	if want := []string{"README.md: ../out.md", "README.md: docs/a.md#comment", "README.md: docs/b.md", "docs/a.md: j.png"}; !slices.Equal(dead, want) {
		t.Errorf("got %q, want %q", dead, want)
	}
}
