import { isAlias, isMap, isNode, isScalar, parseDocument } from 'yaml'
import { UserError } from '#runtime/errors'
import { parseInstanceXml } from '#runtime/instance-xml'
import { decodeText, readUserFile } from '#runtime/text'
import type { TextMap } from '#types/common'

const MAX_FILE_BYTES = 1024 * 1024

/** JSON is read as YAML too. A plain value stays as it was typed, so that `1.10` and `007` keep their digits. */
function parseYaml(text: string): TextMap {
  const document = parseDocument(text, { prettyErrors: false })
  const [error] = document.errors
  if (error) throw new Error(`line ${text.slice(0, error.pos[0]).split('\n').length}: ${error.message}`)
  if (!isMap(document.contents)) throw new Error('it must map names to values')

  function textOf(item: unknown): string {
    const node = isAlias(item) ? item.resolve(document) : item
    if (isScalar(node)) return node.value === null ? '' : (node.source ?? String(node.value))
    return isNode(node) ? JSON.stringify(node.toJS(document)) : ''
  }
  return Object.fromEntries(document.contents.items.map(({ key, value }) => [textOf(key), textOf(value)]))
}

export async function readParameterFile(path: string): Promise<TextMap> {
  const text = decodeText(await readUserFile(path, MAX_FILE_BYTES), path)
  try {
    return text.trimStart().startsWith('<') ? parseInstanceXml(text.trimStart()) : parseYaml(text)
  } catch (cause) {
    throw new UserError({
      code: 'BAD_PARAMETER_FILE',
      message: `${path} is not JSON, YAML or instance XML (${(cause as Error).message}).`,
      remedy: 'Nothing was requested. Correct the file and try again.',
      cause,
    })
  }
}
