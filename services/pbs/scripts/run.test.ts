import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { checkout, run } from '#test/processes'
import { scratch } from '#test/scratch'

const strict = join(checkout, 'software/stack/resilient/strict.sh')
const script = join(scratch(t), 'script')

/** A script, its status and its output. */
const CASES = [
  ['#!/bin/sh\nfalse | cat', 1, ''],
  ['#!/bin/sh\n(exit 3) | cat | cat; echo on', 3, ''],
  ['#!/usr/bin/env bash\nf() { false | cat; echo on; }; f', 1, ''],
  ['#!/bin/sh\nsh -c "false | cat"', 1, ''],
  ['#!/bin/sh\ntrap "echo clean" EXIT; false | cat; echo on', 1, 'clean\n'],
  ['#!/bin/sh -e\nfalse; echo on', 1, ''],
  ['#!/bin/sh -e\nyes | head -n 1; echo on; false; echo never', 1, 'y\non\n'],
  ['#!/bin/sh\nyes | head -n 1; exit 4', 4, 'y\n'],
  ['#!/bin/sh\nyes | head -n 1', 0, 'y\n'],
  ['#!/bin/sh -e\nyes | head -n 1', 0, 'y\n'],
  ['#!/bin/sh\nfalse; echo on', 0, 'on\n'],
  ['#!/bin/sh\nfalse | cat || true; if true | grep x; then :; fi; echo "a\\tb"', 0, 'a\tb\n'],
  ['#!/bin/bash\necho "a\\tb" "$1"', 0, 'a\\tb one word\n'],
  ['#!/usr/bin/env python3\nprint("no shell")', 0, 'no shell\n'],
]

t.test('a failure in a pipe fails the script, and all else is as in sh', async (t) => {
  for (const [text, status, stdout] of CASES) {
    writeFileSync(script, `${text}\n`, { mode: 0o755 })
    t.has(await run('bash', [strict, script, 'one word']), { status, stdout }, JSON.stringify(text))
  }
})
