// Package upgrade runs this code beside an earlier release, which it builds from git, and on what that release left behind.
package upgrade
