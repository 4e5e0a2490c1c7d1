import assert from 'node:assert/strict'
import { processesIn, signal } from '#test/processes'

export async function pause(processes) {
  assert.ok(processes.length > 0)
  await signal('STOP', processes)
  return () => signal('CONT', processes)
}

const processesMatching = (machine, text) => processesIn(machine.folder).filter(({ command }) => command.match(text))
const keeperOn = (machine) => processesMatching(machine, /\.service\.(postgres|mariadb)\.json/)
const isolate = ({ cluster, machine }) => machine.cutFrom(cluster.machines.filter((other) => other !== machine))

async function killAgent(machine) {
  await machine.command.stop('SIGKILL')
  return () => machine.start('node')
}

/** Each of these faults hits the active instance's machine, and returns the functions that undo it. */
export const LOSSES = {
  killed: ({ machine }) => machine.switchOff().then(() => [() => machine.start('node')]),
  'cut off': async (round) => [await isolate(round)],
  'agent paused': async ({ machine }) => [await pause([machine.command.process])],
  'cut off, keeper paused': async (round) => [await pause(keeperOn(round.machine)), await isolate(round)],
  'cut off, agent killed': async (round) => [await isolate(round), await killAgent(round.machine)],
  'cut off, supervisord paused': async (round) => [
    await pause(processesMatching(round.machine, 'supervisord')),
    await isolate(round),
  ],
  'cut off, keeper killed': async (round) => [await signal('KILL', keeperOn(round.machine)).then(() => isolate(round))],
  'cut off, database paused': async (round) => [
    await pause(processesMatching(round.machine, /postgres -D|^mariadbd /)),
    await isolate(round),
  ],
}

/** None of these outages may lead to a promotion. */
export const OUTAGES = {
  'master paused': async ({ cluster }) => [await pause([cluster.masterProcess])],
  'cut from the master alone': async ({ cluster, machine }) => [await machine.cutFrom(cluster.machines.slice(0, 1))],
}
