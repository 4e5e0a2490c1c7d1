import { escapeXml } from '#runtime/formats/xml'
import { isoTime } from '#runtime/time'
import { withoutControlCharacters } from '#types/common'
import type { JobRow, RunRow } from '../member/state.ts'

function element(name: string, text: string): string {
  return `<${name}>${escapeXml(withoutControlCharacters(text))}</${name}>`
}

/** Renders the runs of one job as an Atom feed. As in SlapOS, each text starts with OK or FAILURE. */
export function atomFeed(guid: string, job: string, allRuns: readonly RunRow[]): string {
  const id = `urn:slapstack:${guid}:${job}`
  const runs = allRuns.filter(({ name }) => name === job)
  const entries = runs.map(({ number, ended_at, outcome, note }) => {
    const heading = element('id', `${id}:${number}`) + element('title', `${job}: ${outcome}`)
    return `<entry>${heading}${element('updated', isoTime(ended_at))}${element('content', `${outcome}: ${note}`)}</entry>`
  })
  return [
    '<?xml version="1.0" encoding="utf-8"?>',
    '<feed xmlns="http://www.w3.org/2005/Atom">',
    element('id', id) + element('title', `${job} of ${guid}`) + element('updated', isoTime(runs[0]?.ended_at ?? 0)),
    `<author>${element('name', guid)}</author>`,
    ...entries,
    '</feed>\n',
  ].join('\n')
}

export function jobsView(
  jobs: readonly JobRow[],
  running: ReadonlyMap<string, number>,
  runs: readonly RunRow[],
): object {
  return {
    queued: jobs.map(({ name, failures, error, run_at }) => {
      return { name, isRunning: running.has(name), runsAt: isoTime(run_at), failures, error }
    }),
    ended: runs.map(({ name, ended_at, outcome, note }) => ({ name, endedAt: isoTime(ended_at), outcome, note })),
  }
}
