#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs the commands of the manual's $page, as they are written.

manual=${manual:-/repo/Documentation}
declare -A followed

# Usage: follow SECTION
follow() {
	local commands
	commands=$(sed -En "/^##+ $1\$/,/^##+ /{/^\`\`\`sh/,/^\`\`\`\$/{/^\`/!p}}" "$manual/${page:?}")
	echo "== $1"
	[ -n "$commands" ]
	eval "$commands"
	followed[$page]=$((${followed[$page]:-0} + 1))
}

all_followed() { [ "$(grep -c '^```sh' "$manual/$page")" = "${followed[$page]}" ]; }
