import { mkdir } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { isTrue } from '#runtime/formats/flags'
import { randomToken } from '#runtime/secrets'
import { readOrCreate } from '#runtime/system/atomic-write'
import { probePort } from '#runtime/system/ports'
import { taint } from '../escaping/taint.ts'
import { defineRecipe, FLAG, NUMBER, taintedText } from './recipe.ts'

export const generatePassword = defineRecipe({
  name: 'slapos.cookbook:generate.password',
  description: 'Makes a password once, and keeps it.',
  options: {
    bytes: { description: 'Its length. By default 16.', pattern: /^[1-9]\d{0,2}$/, expected: 'from 1 to 999' },
    'storage-path': { description: 'Where it is kept. By default `parts/PART`.' },
    'create-once': { description: 'If false, the file is deleted when the part goes.', ...FLAG },
    passwd: { description: 'A password to use instead, such as a parameter.' },
  },
  adds: { passwd: 'The password.', 'storage-path': 'Its file.' },
  async install({ bytes = '16', passwd, 'create-once': createOnce = 'true' }, part) {
    const file = part.path(taintedText(part, 'storage-path') || join('parts', part.name))
    if (!isTrue(createOnce)) part.own(file)
    part.instance?.traits.keptPaths.add(file)
    await mkdir(dirname(file), { recursive: true })
    const stored = await readOrCreate(file, () => randomToken(Number(bytes)))
    return { passwd: taint(passwd ?? stored.trim()), 'storage-path': file }
  },
})

/** The ports that this run has handed out. Nothing listens on them yet, so a probe would find them free. */
const takenPorts = new Set<string>()

export const freePort = defineRecipe({
  name: 'slapos.cookbook:free_port',
  description: 'Finds a port on which nothing listens, and keeps it while its options stay the same.',
  options: {
    ip: { description: 'The address.', required: true },
    minimum: { description: 'By default 1024.', ...NUMBER },
    maximum: { description: 'By default 49151.', ...NUMBER },
  },
  adds: { port: 'The port.' },
  async install({ ip, minimum = '1024', maximum = '49151' }, part) {
    // A link's port is taken even before its forwarder listens.
    for (const { port } of part.instance?.detail.forwards ?? []) takenPorts.add(`${ip} ${port}`)
    const found = await part.once(async () => {
      for (let port = Number(minimum); port <= Number(maximum); port++) {
        const isFree = async (): Promise<unknown> => !takenPorts.has(`${ip} ${port}`) && probePort({ host: ip, port })
        if (minimum === maximum || (await isFree())) return { port: String(port) }
      }
      throw new Error(`no port from ${minimum} to ${maximum} is free on ${ip}.`)
    })
    takenPorts.add(`${ip} ${found.port}`)
    return found
  },
})
