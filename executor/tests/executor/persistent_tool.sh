#!/bin/sh
# A tool that can be a persistent worker. It runs the input `start` once, if there is one, and the
# input `work` for each request. Unless `work` sets another output, the reply says how many
# requests this process has had.
# shellcheck disable=SC1091,SC2034 # The inputs come with the action, and may read `request`.

case "$*" in
*--persistent_worker) ;;
*) echo "plain $*" && exit ;;
esac

read_json() { read -r request; }
reply_json() { printf '{"exitCode":%s,"output":"%s"}\n' "$code" "$output"; }

read_proto() {
  length=0 bits=0 byte=128
  while [ "$byte" -ge 128 ]; do
    byte=$(($(dd bs=1 count=1 2>/dev/null | od -An -tu1) + 0))
    length=$((length + (byte % 128 << bits))) bits=$((bits + 7))
  done
  [ "$length" -gt 0 ] && request=$(dd bs=1 count="$length" 2>/dev/null | tr -c ' -~' .)
}
reply_proto() {
  printf '%b%s' "$(printf '\\0%o' $((${#output} + 4)) 8 "$code" 18 ${#output})" "$output"
}

if [ -e start ]; then . ./start; fi
count=0
while "read_$PROTOCOL"; do
  count=$((count + 1))
  code=0 output=$count
  . ./work
  "reply_$PROTOCOL"
done
