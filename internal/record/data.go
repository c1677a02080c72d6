package record

// Data describes the small state that the active hands to its standbys. The
// values have keys of their own; this changes in the same transaction as any of them.
type Data struct {
	Format int    `json:"format"`
	Seq    uint64 `json:"seq"`  // counts the changes
	Term   uint64 `json:"term"` // that made the last one
	// AppVersion is the writer's app_version. A node that declares another is not given the data.
	AppVersion string `json:"app_version,omitempty"`
}

// HeldBack reports whether the data is kept from a node with the given app_version.
func (d *Data) HeldBack(appVersion string) bool { return d.Seq != 0 && d.AppVersion != appVersion }
