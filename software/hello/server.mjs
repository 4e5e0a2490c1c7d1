import { randomUUID } from 'node:crypto'
import { mkdir, open, readdir, readFile, rename, rm } from 'node:fs/promises'
import { createServer } from 'node:http'
import { dirname, join } from 'node:path'
import { pipeline } from 'node:stream/promises'

/** @import { IncomingMessage, ServerResponse } from 'node:http' */

/** @type {{ name: string, address: string, port: string, data: string, uploads: string }} */
const settings = JSON.parse(await readFile(process.argv[2] ?? '', 'utf8'))

const STATUS_BY_ERROR = new Map([
  ['ENOENT', 404],
  ['ENOTDIR', 409],
  ['EEXIST', 409],
  ['EISDIR', 409],
  ['ENAMETOOLONG', 414],
  ['ENOSPC', 507],
])

/** @type {(response: ServerResponse, status: number, text: string) => void} */
function reply(response, status, text) {
  response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8', 'x-content-type-options': 'nosniff' })
  response.end(text)
}

/**
 * Returns the file that a path names, or undefined if that file would not lie in the data folder.
 * @type {(path: string) => string | undefined}
 */
function fileAt(path) {
  try {
    const segments = decodeURIComponent(path).split('/')
    const plain = segments.every((segment) => !['', '.', '..'].includes(segment) && !segment.includes('\0'))
    return plain ? join(settings.data, ...segments) : undefined
  } catch {
    return undefined
  }
}

/** @type {(path: string) => Promise<void>} */
async function flush(path) {
  const handle = await open(path)
  await handle.sync().finally(() => handle.close())
}

/**
 * A file appears whole or not at all, and is on disk before the answer.
 * @type {(request: IncomingMessage, file: string) => Promise<void>}
 */
async function store(request, file) {
  const upload = join(settings.uploads, randomUUID())
  try {
    await pipeline(request, (await open(upload, 'wx')).createWriteStream())
    await flush(upload)
    await mkdir(dirname(file), { recursive: true })
    await rename(upload, file)
    for (let folder = dirname(file); folder.startsWith(settings.data); folder = dirname(folder)) await flush(folder)
  } finally {
    await rm(upload, { force: true })
  }
}

/** @type {(response: ServerResponse, file: string) => Promise<void>} */
async function serve(response, file) {
  const handle = await open(file)
  try {
    const entry = await handle.stat()
    if (!entry.isFile()) return reply(response, 404, 'That is not a file.\n')
    response.writeHead(200, { 'content-type': 'application/octet-stream', 'content-length': entry.size })
    await pipeline(handle.createReadStream(), response)
  } finally {
    await handle.close()
  }
}

/** @type {(request: IncomingMessage, response: ServerResponse) => Promise<void>} */
async function handle(request, response) {
  const [path = ''] = (request.url ?? '').split('?')
  if (path === '/') return reply(response, 200, `Hello, ${settings.name}`)
  if (!path.startsWith('/data/')) return reply(response, 404, 'There is only / and /data/FILE.\n')
  const file = fileAt(path.slice('/data/'.length))
  if (!file) return reply(response, 400, 'That is not the name of a file.\n')
  if (request.method === 'GET' || request.method === 'HEAD') return serve(response, file)
  if (request.method !== 'PUT') return reply(response, 405, 'Use GET or PUT.\n')
  await store(request, file)
  reply(response, 201, 'Stored.\n')
}

for (const leftOver of await readdir(settings.uploads)) await rm(join(settings.uploads, leftOver))

createServer((request, response) => {
  handle(request, response).catch((/** @type {NodeJS.ErrnoException} */ error) => {
    const status = STATUS_BY_ERROR.get(error.code ?? '') ?? 500
    if (response.headersSent) response.destroy()
    else reply(response, status, status === 404 ? 'No such file.\n' : `The file cannot be used: ${error.code}.\n`)
  })
}).listen(Number(settings.port), settings.address)
