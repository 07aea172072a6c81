#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Installs the packages in /out as a user would, and has steps.sh run at each boot.
# Runs in the server's root.
set -eu

DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends --reinstall /out/*.deb
apt-get clean
for headers in /usr/lib/modules/*/build; do
	modinfo -k "$(basename "$(dirname "$headers")")" -F filename paraid
done
udevadm verify /usr/lib/udev/rules.d/*paraid*

echo server >/etc/hostname
echo 'LABEL=server / ext4 defaults 0 0' >/etc/fstab
install /repo/tests/boot/steps.sh /usr/local/sbin/paraid-steps
install -D -t /usr/local/share/paraid-steps /repo/tests/manual-lib.sh /repo/tests/boot/walk-through.sh \
	/repo/Documentation/walk-through.md /repo/Documentation/faults.md
cat >/etc/systemd/system/paraid-steps.service <<END
[Unit]
After=multi-user.target

[Service]
ExecStart=/usr/local/sbin/paraid-steps
StandardOutput=file:/dev/ttyS1

[Install]
WantedBy=multi-user.target
END
systemctl enable paraid-steps.service
