package keepalived

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"

	"baton/internal/cli/setup/keepalived/conf"
)

// keywords is a list, separated by spaces. A * stands for any letters.
type keywords string

func (k keywords) has(word string) bool {
	for pattern := range strings.FieldsSeq(string(k)) {
		if ok, _ := path.Match(pattern, word); ok {
			return true
		}
	}
	return false
}

// The keywords that carry over, by block.
const (
	topKeywords    keywords = "global_defs vrrp_instance vrrp_sync_group vrrp_script vrrp_track_process vrrp_track_file track_file"
	globalKeywords keywords = "script_user default_interface vrrp_down_timer_adverts"
	commonKeywords keywords = "track_script track_process track_file track_interface notify notify_master notify_backup notify_fault notify_stop"
	groupKeywords           = commonKeywords + " group sync_group_tracking_weight global_tracking"

	instanceKeywords = commonKeywords + " state interface priority advert_int down_timer_adverts preempt nopreempt preempt_delay" +
		" virtual_ipaddress virtual_ipaddress_excluded dont_track_primary unicast_src_ip mcast_src_ip use_vmac use_ipvlan"

	scriptKeywords  keywords = "script interval timeout weight rise fall user init_fail"
	processKeywords keywords = "process param_match weight quorum quorum_max fork_delay terminate_delay delay full_command"
	fileKeywords    keywords = "file weight init_file"

	// namingKeywords are followed by a name of the user's choice, which may look like a keyword.
	namingKeywords keywords = "interface default_interface script process file user script_user notify notify_* router_id lvs_id"
)

// leftOut says why each keyword that is known does not carry over. The first match counts.
var leftOut = []struct {
	keywords keywords
	kind     Kind
	why      string
}{
	{"virtual_server virtual_server_group", Lost, "baton balances no load, and these servers end with keepalived. Keep it for them alone, with `keepalived --check`"},
	{"virtual_routes virtual_rules", Lost, "baton moves no routes or rules. Add them in hooks.become_active, with vip.before_hook, and remove them in hooks.become_standby_from_active"},
	{"static_ipaddress static_routes static_rules track_group", Lost, "these go when keepalived stops. Put them in the host's network settings first"},
	{"use_vmac use_vmac_addr use_ipvlan vmac_*", Lost, "baton makes no virtual interface. The addresses go on the real one, so clients see the MAC change at a failover"},
	{"no_accept", Lost, "the active host will accept packets for the floating addresses. Drop them in a firewall"},
	{"vrrp_strict strict_mode", Lost, "it implies no_accept, and under baton the active host accepts packets for the floating addresses"},
	{"notification_email notification_email_from smtp_* no_email_faults", Lost, "baton sends no mail. Send it from hooks.notify"},
	{"*notify_fifo* fifo_* *notify_priority_changes", Lost, "baton writes to no FIFO. hooks.notify is told of each change"},
	{"notify_master_rx_lower_pri notify_deleted", Lost, "baton has no such event"},
	{"bfd_instance track_bfd", Lost, "baton speaks no BFD. A check like {ping: ADDRESS} watches a neighbour"},
	{"enable_snmp* enable_traps snmp_socket enable_dbus dbus_*", Lost, "baton has neither SNMP nor D-Bus. http.listen serves its status and metrics"},
	{"startup_script* shutdown_script*", Lost, "run it from baton's unit, with ExecStartPre= or ExecStopPost="},
	{"net_namespace* namespace_with_ipsets vrf", Lost, "baton stays in the network namespace and VRF that it is started in"},
	{"lvs_id router_id", Unneeded, "a node goes by its host name"},
	{"lvs_* nftables_ipvs* checker_* rs_init_notifies no_checker_emails SSL", Lost, "baton balances no load"},
	{"vrrp_startup_delay", Lost, "baton starts at once, and takes no role from a host that has it in etcd"},
	{"interface_up_down_delays", Lost, "an active node rides out a loss of carrier for nine tenths of failover_timeout"},
	{"track_src_ip", Lost, "baton does not watch the host's own address"},
	{"enable_script_security", Lost, "baton does not check who may write to a script"},
	{"authentication auth_*", Unneeded, "baton authenticates its heartbeats with a key in etcd. No password was copied"},
	{"virtual_router_id", Unneeded, "the service's name tells groups apart, so it must be the same on every host"},
	{"unicast_* *check_unicast_src old_unicast_checksum mcast_* vrrp_mcast_group*", Unneeded, "nodes find each other in etcd"},
	{"*garp* *gna_interval", Unneeded, "baton announces addresses on a schedule of its own"},
	{"accept promote_secondaries dynamic_interfaces", Unneeded, "baton always does this"},
	{"version vrrp_version native_ipv6 *skip_check_adv_addr *prio_no_advert *prio_send_advert log_unknown_vrids disable_local_igmp", Unneeded, "baton speaks no VRRP"},
	{"debug instance use_pid_dir child_wait_time *process_name* *_priority *_priority_delay *_no_swap *_cpu_affinity *_rlimit_rt* *_rcv_bufs* " +
		"vrrp_rx_bufs_* kernel_rx_buf_size linkbeat_* nftables* vrrp_iptables vrrp_ipsets umask random_seed reload_* include_check " +
		"tmp_config_directory config_save_dir data_use_instance", Unneeded, "it tunes keepalived itself"},
}

func whyLeftOut(word string) (Kind, string, bool) {
	for _, rule := range leftOut {
		if rule.keywords.has(word) {
			return rule.kind, rule.why, true
		}
	}
	return 0, "", false
}

// leaveOut notes a statement that the reader of its block, which knows the given keywords, has no use for.
func (t *translator) leaveOut(s *conf.Statement, known keywords) {
	word := s.Words[0]
	if kind, why, ok := whyLeftOut(word); ok {
		// A pattern matches more than keywords.
		named := conf.Statement{Words: []string{word, ""}}
		t.note(kind, s.Place, "%s%s: %s", named.Label(), extent(s), why)
		return
	}
	if (topKeywords + " " + instanceKeywords + " " + scriptKeywords + " real_server").has(word) {
		t.note(Lost, s.Place, "%s%s: it does not belong in this block, so keepalived ignores it too; check the braces", word, extent(s))
		return
	}
	hint := ""
	for near := range strings.FieldsSeq(string(known)) {
		if hint == "" && len(word) < 64 && levenshtein.ComputeDistance(strings.ToLower(word), near) <= min(2, len(near)/3) {
			hint = "; did you mean " + near + "?"
		}
	}
	t.note(Lost, s.Place, "%s%s: the keyword is unknown here%s", s.Label(), extent(s), hint)
}

// extent says where a block ends, since one note stands for all its lines.
func extent(s *conf.Statement) string {
	if s.End.File != s.File || s.End.Line <= s.Line {
		return ""
	}
	return fmt.Sprintf(", to line %d", s.End.Line)
}

// statements returns those of a block. It parts keywords that share a line, as in a block that was written on one.
func (t *translator) statements(block *conf.Statement, known keywords) (all []*conf.Statement) {
	isKeyword := func(word string) bool {
		_, _, left := whyLeftOut(word)
		return left || known.has(word)
	}
	for _, s := range block.Block {
		for len(s.Words) > 1 && isKeyword(s.Words[0]) {
			from := 1
			if namingKeywords.has(s.Words[0]) {
				from = 2
			}
			i := slices.IndexFunc(s.Words[from:], isKeyword)
			if i < 0 {
				break
			}
			t.note(Changed, s.Place, "each keyword on this line is read, though keepalived reads only the first")
			rest := *s
			rest.Words = s.Words[from+i:]
			all, s = append(all, &conf.Statement{Place: s.Place, Words: s.Words[:from+i]}), &rest
		}
		all = append(all, s)
	}
	return all
}
