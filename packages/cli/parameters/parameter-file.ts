import { UserError } from '#runtime/errors'
import { parseInstanceXml } from '#runtime/formats/instance-xml'
import { decodeText } from '#runtime/formats/text'
import { readUserFile } from '#runtime/system/user-file'
import type { TextMap } from '#types/common'
import { YamlText } from './yaml.ts'

const MAX_FILE_BYTES = 1024 * 1024

function parseYaml(text: string): TextMap {
  const yaml = new YamlText(text)
  return yaml.textMap(yaml.root, 'it')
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
